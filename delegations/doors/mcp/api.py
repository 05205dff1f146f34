from importlib import import_module
from typing import Any
from uuid import UUID

from django.http import HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors.mcp.toolbox import Toolbox
from workspaces.api.base import ApiView, OwnWorkspace, in_thread
from workspaces.errors import Refused, TooLarge

PARSE_ERROR, INVALID_REQUEST = -32700, -32600
GREETING = {"protocolVersion": "2024-11-05", "capabilities": {}, "clientInfo": {"name": "unknown", "version": "0"}}


class Endpoint(ApiView):
    permission_classes = [OwnWorkspace]

    @extend_schema(
        request=OpenApiTypes.OBJECT, responses={200: OpenApiTypes.OBJECT, 202: None, 400: OpenApiTypes.OBJECT}
    )
    async def post(self, request: Request, workspace_id: UUID) -> HttpResponseBase:
        """MCP over streamable HTTP, with no sessions: one JSON-RPC message, and its answer as JSON."""
        toolbox = await in_thread(self._prepare)
        from delegations.doors.mcp import transport

        try:
            message: Any = request.data
        except TooLarge:
            raise
        except Refused as refusal:
            return _error(PARSE_ERROR, str(refusal))
        if not isinstance(message, dict) or not isinstance(message.get("method"), str):
            return _error(INVALID_REQUEST, "The body must be one JSON-RPC message, with a method.")
        if message["method"] == "initialize" and isinstance(params := message.get("params") or {}, dict):
            message["params"] = GREETING | params  # which plain JSON-RPC clients leave out
        return await transport.dispatch(toolbox, {"jsonrpc": "2.0", **message}, request.headers)

    def _prepare(self) -> Toolbox:
        import_module(
            "delegations.doors.mcp.transport"
        )  # here, so that the event loop does not stall while the SDK loads
        return Toolbox(self.caller, self.workspace)


def _error(code: int, message: str) -> Response:
    return Response({"jsonrpc": "2.0", "id": None, "error": {"code": code, "message": message}}, 400)
