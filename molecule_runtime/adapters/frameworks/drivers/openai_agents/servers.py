"""Connects an agent's MCP servers for as long as a turn uses them, which the SDK leaves to whoever runs the agent."""

import asyncio
from collections import Counter
from collections.abc import Iterable
from contextlib import AsyncExitStack
from contextvars import ContextVar
from typing import Any

from agents.mcp import MCPServerManager, MCPServerStdio

from molecule_runtime.kernel.ending import Misdeployed, Unavailable, describe

CONNECT_TIMEOUT_S = 120

opened: ContextVar[AsyncExitStack] = ContextVar("opened")  # closed when the turn ends
_managers: dict[Any, Any] = {}
_uses: Counter[Any] = Counter()  # turns that share a process share its agents, and so their servers
_lock = asyncio.Lock()


async def connect(servers: Iterable[Any]) -> None:
    for server in servers if opened.get(None) else ():
        async with _lock:
            if server not in _managers:
                if getattr(server, "session", True):  # the user's code has connected it
                    continue
                _managers[server] = await _connected(server)
            _uses[server] += 1
            opened.get().push_async_callback(_release, server)


async def _connected(server: Any) -> Any:
    # "In parallel" gives the server a task of its own, so that any other may close it.
    manager = MCPServerManager([server], connect_in_parallel=True, connect_timeout_seconds=CONNECT_TIMEOUT_S)
    await manager.connect_all()
    if error := manager.errors.get(server):
        await manager.cleanup_all()
        kind = Misdeployed if isinstance(server, MCPServerStdio) else Unavailable
        raise kind(f"The MCP server {server.name} cannot be reached: {describe(error)}")
    return manager


async def _release(server: Any) -> None:
    async with _lock:
        _uses[server] -= 1
        if not _uses[server]:
            del _uses[server]
            await _managers.pop(server).cleanup_all()
