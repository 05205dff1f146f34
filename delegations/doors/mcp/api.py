from importlib import import_module
from typing import Any
from uuid import UUID

from django.http import HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request

from delegations.doors import jsonrpc
from delegations.doors.mcp.toolbox import Toolbox
from workspaces.api.base import OwnWorkspaceView, in_thread
from workspaces.errors import Refused, TooLarge

GREETING = {"protocolVersion": "2024-11-05", "capabilities": {}, "clientInfo": {"name": "unknown", "version": "0"}}


class Endpoint(OwnWorkspaceView):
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
            return jsonrpc.error(jsonrpc.PARSE_ERROR, str(refusal), status=400)
        if not jsonrpc.has_method(message):
            why = "The body must be one JSON-RPC message, with a method."
            return jsonrpc.error(jsonrpc.INVALID_REQUEST, why, status=400)
        if message["method"] == "initialize" and isinstance(params := message.get("params") or {}, dict):
            message["params"] = GREETING | params  # which plain JSON-RPC clients leave out
        return await transport.dispatch(toolbox, {"jsonrpc": "2.0", **message}, request.headers)

    def _prepare(self) -> Toolbox:
        import_module("delegations.doors.mcp.transport")  # in a thread, or the event loop stalls while the SDK loads
        return Toolbox(self.caller, self.workspace)
