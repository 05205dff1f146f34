"""`W/mcp`: the platform's tools, for any MCP host. Each request stands alone, so any web process can answer it."""
