"""Passes one request of Django's to the `mcp` SDK, version 1 or 2, and its answer back."""

from collections.abc import Awaitable, Mapping
from importlib.metadata import version
from typing import Any

from django.http import HttpResponse
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.types import CallToolResult, ListToolsResult

from delegations.doors import jsonrpc
from delegations.doors.mcp.toolbox import Toolbox

VERSION = version("molecule-platform")
INSTRUCTIONS = (
    "You are a workspace in a team of agents. If you have wait_for_message, call it to get the tasks that others give "
    "you; call report_progress as you work on one, and end each with reply_to_message."
)


async def dispatch(toolbox: Toolbox, message: dict[str, Any], headers: Mapping[str, str]) -> HttpResponse:
    """Have the SDK answer one message.

    Plain JSON-RPC clients send neither `Accept` nor `Content-Type`, so only MCP's own headers are passed on.
    """
    passed = {name.lower(): value for name, value in headers.items() if name.lower().startswith("mcp-")}
    passed |= {"accept": "application/json, text/event-stream", "content-type": "application/json"}
    scope, receive = jsonrpc.as_asgi(message, passed)
    response = HttpResponse(content_type="application/json")
    faults: list[Exception] = []

    async def send(event: Mapping[str, Any]) -> None:
        response.status_code = event.get("status", response.status_code)
        response.write(event.get("body", b""))

    manager = StreamableHTTPSessionManager(_server(toolbox, faults), json_response=True, stateless=True)
    async with manager.run():
        await manager.handle_request(scope, receive, send)
    if faults:
        raise faults[0]
    return response


def _server(toolbox: Toolbox, faults: list[Exception]) -> Any:
    async def guarded(work: Awaitable[dict[str, Any]]) -> dict[str, Any]:
        """Keep a fault from the SDK, which would show its text to the caller. `dispatch` raises it instead."""
        try:
            return await work
        except Exception as fault:
            faults.append(fault)
            return {"tools": [], "content": []}

    async def list_tools() -> ListToolsResult:
        return ListToolsResult.model_validate(await guarded(toolbox.list()))

    async def call_tool(name: str, arguments: dict[str, Any] | None) -> CallToolResult:
        return CallToolResult.model_validate(await guarded(toolbox.call(name, arguments or {})))

    about: dict[str, Any] = {"name": "molecule", "version": VERSION, "instructions": INSTRUCTIONS}
    if hasattr(Server, "call_tool"):  # version 1
        server: Any = Server(**about)
        server.list_tools()(list_tools)
        server.call_tool(validate_input=False)(call_tool)
        return server
    return Server(
        **about,
        on_list_tools=lambda context, params: list_tools(),
        on_call_tool=lambda context, params: call_tool(params.name, params.arguments),
    )
