"""Makes the kernel's `Tool`s from functions (`@tool`), skills and MCP servers, and holds the built-in ones.

`molecule_runtime.kernel.tool` says what a tool may touch. The platform's own tools are in `delegations.tools`.
"""
