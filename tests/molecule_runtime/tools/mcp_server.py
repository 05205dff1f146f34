"""A stock MCP server, on either version of the SDK: over stdio, or over HTTP on the socket it is handed."""

import asyncio
import os
import sys

from mcp.types import ToolAnnotations

try:
    from mcp.server.mcpserver import MCPServer
    from mcp.server.mcpserver.exceptions import ToolError
except ImportError:
    from mcp.server.fastmcp import FastMCP as MCPServer
    from mcp.server.fastmcp.exceptions import ToolError

server = MCPServer("test")


@server.tool(annotations=ToolAnnotations(readOnlyHint=True))
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@server.tool(name="read.variable")
def variable(name: str) -> str:
    return os.environ.get(name, "unset")


@server.tool()
def pid() -> int:
    return os.getpid()


@server.tool()
def refuse() -> str:
    raise ToolError("Not today.")


@server.tool()
async def hang() -> None:
    await asyncio.sleep(60)


if len(sys.argv) == 1:
    server.run()
else:
    import socket

    import uvicorn
    from starlette.responses import Response

    served = server.streamable_http_app()

    async def app(scope, receive, send):
        known = scope["type"] != "http" or (b"authorization", b"Bearer dummy-token") in scope["headers"]
        await (served if known else Response(status_code=401))(scope, receive, send)

    uvicorn.Server(uvicorn.Config(app, log_level="error")).run([socket.socket(fileno=int(sys.argv[1]))])
