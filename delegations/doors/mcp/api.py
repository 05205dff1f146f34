import asyncio
import json
from importlib import import_module
from typing import Any
from uuid import UUID

from django.http import HttpResponse, HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors import jsonrpc
from delegations.doors.mcp import origins
from delegations.doors.mcp.toolbox import Toolbox
from workspaces.api.base import OwnWorkspaceView, in_thread
from workspaces.errors import Refused, TooLarge

GREETING = {"protocolVersion": "2024-11-05", "capabilities": {}, "clientInfo": {"name": "unknown", "version": "0"}}
WITH_BATCHES = (None, "2024-11-05", "2025-03-26")  # values of the header MCP-Protocol-Version
LONGEST_BATCH = 20


class Endpoint(OwnWorkspaceView):
    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        origins.check(request.headers)
        super().initial(request, *args, **kwargs)

    @extend_schema(
        request=OpenApiTypes.OBJECT, responses={200: OpenApiTypes.OBJECT, 202: None, 400: OpenApiTypes.OBJECT}
    )
    async def post(self, request: Request, workspace_id: UUID) -> HttpResponseBase:
        """MCP over streamable HTTP, with no sessions: one JSON-RPC message, and its answer as JSON."""
        toolbox = await in_thread(self._prepare)
        try:
            body: Any = request.data
        except TooLarge:
            raise
        except Refused as refusal:
            return jsonrpc.error(jsonrpc.PARSE_ERROR, str(refusal), status=400)
        if not (body and isinstance(body, list) and request.headers.get("MCP-Protocol-Version") in WITH_BATCHES):
            return await self._answer(toolbox, body)
        if len(body) > LONGEST_BATCH:
            return jsonrpc.error(
                jsonrpc.INVALID_REQUEST, f"A batch may have at most {LONGEST_BATCH} messages.", status=400
            )
        answers = await asyncio.gather(*(self._answer(toolbox, message) for message in body))
        due = [each.data if isinstance(each, Response) else json.loads(each.content or "null") for each in answers]
        return Response(list(filter(None, due))) if any(due) else HttpResponse(status=202)

    async def _answer(self, toolbox: Toolbox, message: Any) -> HttpResponse:
        from delegations.doors.mcp import transport

        if not (jsonrpc.has_method(message) and type(message.get("id", "")) in (str, int)):
            why = "The body must be one JSON-RPC message, with a method. An id must be a string or a whole number."
            return jsonrpc.error(jsonrpc.INVALID_REQUEST, why, message, status=400)
        if message["method"] == "initialize" and isinstance(params := message.get("params") or {}, dict):
            message["params"] = GREETING | params  # which plain JSON-RPC clients leave out
        return await transport.dispatch(toolbox, {"jsonrpc": "2.0", **message}, self.request.headers)

    def _prepare(self) -> Toolbox:
        import_module("delegations.doors.mcp.transport")  # in a thread, or the event loop stalls while the SDK loads
        return Toolbox(self.caller, self.workspace)
