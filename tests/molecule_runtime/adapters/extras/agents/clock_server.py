import time

from mcp.server import MCPServer

server = MCPServer("clock")


@server.tool()
def now() -> str:
    """Tell the time."""
    return f"It is {time.time_ns()}."


server.run()
