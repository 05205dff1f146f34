"""Tools from the MCP servers named in config.yaml. Works with versions 1 and 2 of the SDK."""

import asyncio
import contextlib
import os
import re
import tempfile
import zlib
from collections.abc import Coroutine
from typing import IO, Any, TypeVar

from mcp import ClientSession, StdioServerParameters, stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared._httpx_utils import create_mcp_http_client  # the versions need different HTTP libraries
from mcp.types import METHOD_NOT_FOUND, PaginatedRequestParams

from molecule_runtime.kernel.ending import Cause, Failure, Mendable, Misdeployed, Reason, Stop, describe
from molecule_runtime.kernel.tool import Tool, current_call
from molecule_runtime.spec import VARIABLE, AgentSpec, McpServer

T = TypeVar("T")


async def served_tools(spec: AgentSpec) -> list[Tool]:
    servers = [_Server(name, config, spec.config_path) for name, config in spec.mcp_servers.items()]
    try:
        return [tool for server in servers for tool in await server.tools()]
    except BaseException:
        for server in servers:
            server.close()
        raise


class _Server:
    """Keeps one connection for all the turns of a process, and makes a new one when it has broken."""

    def __init__(self, name: str, config: McpServer, folder: str) -> None:
        self.name, self.config, self.folder = name, config, folder
        self._connection: _Connection | None = None
        self._connecting = asyncio.Lock()

    async def tools(self) -> list[Tool]:
        try:
            async with asyncio.timeout(self.config.timeout):
                listed = await self._list(await self._connect())
        except Exception as error:
            detail = f"The MCP server {self.name} gave no list of tools: {describe(error)}"
            if self._connection and self._connection.refused:
                raise Mendable(f"{detail} It answered {self._connection.refused}; check its secrets.") from None
            if self.config.url:  # it may be back soon, so the work is kept
                cause = Cause.of(self.name, self.config.url)
                raise Stop(Reason.UNAVAILABLE, detail, retry_after=5, cause=cause) from None
            raise Misdeployed(detail) from None
        # A misspelt name under needs_approval would let the real tool run unasked.
        for name in (*(self.config.tools or ()), *self.config.idempotent, *self.config.needs_approval):
            if name not in listed:
                raise Mendable(f"The MCP server {self.name} has no tool {name}; it has {', '.join(listed) or 'none'}.")
        return [self._tool(listed[name]) for name in (listed if self.config.tools is None else self.config.tools)]

    def close(self) -> None:
        if self._connection:
            self._connection.task.cancel()

    async def _list(self, connection: "_Connection") -> dict[str, dict[str, Any]]:
        listed: dict[str, dict[str, Any]] = {}
        cursors: list[str | None] = [None]
        while True:
            params = None if cursors[-1] is None else PaginatedRequestParams(cursor=cursors[-1])
            page = (await connection.request(connection.session.list_tools(params=params))).model_dump(by_alias=True)
            listed |= {tool["name"]: tool for tool in page["tools"]}
            # An empty cursor leads on like any other, but older servers end their list with one.
            if (cursor := page.get("nextCursor")) in cursors or (cursor == "" and not connection.modern):
                return listed
            cursors.append(cursor)

    def _tool(self, listed: dict[str, Any]) -> Tool:
        name, hints = listed["name"], listed.get("annotations") or {}
        return Tool(
            name=_tool_name(f"{self.name}__{name}"),
            description=listed.get("description") or "",
            parameters={"properties": {}} | listed["inputSchema"],
            invoke=lambda arguments: self._call(name, arguments),
            idempotent=bool(name in self.config.idempotent or hints.get("readOnlyHint") or hints.get("idempotentHint")),
            timeout=self.config.timeout + 5,
            needs_approval=name in self.config.needs_approval,
        )

    async def _call(self, name: str, arguments: dict[str, Any]) -> Any:
        meta: Any = {"molecule/idempotency-key": current_call().idempotency_key}
        try:
            async with asyncio.timeout(self.config.timeout):
                connection = await self._connect()
                answer = await connection.request(connection.session.call_tool(name, arguments, meta=meta))
        except Exception as error:
            why = f"no answer in {self.config.timeout:g}s" if isinstance(error, TimeoutError) else describe(error)
            raise Failure(f"The MCP server {self.name} failed ({why}). The call may have taken effect.") from None
        result = answer.model_dump(by_alias=True, mode="json")
        text = "\n".join(map(_text, result["content"]))
        if result.get("isError"):
            raise Failure(text)
        return text or result.get("structuredContent") or ""

    async def _connect(self) -> "_Connection":
        async with self._connecting:
            if not (self._connection and await self._connection.alive()):
                self.close()
                self._connection = _Connection(self.config, self.folder)
                await self._connection.request(self._connection.ready.wait())
                if self._connection.modern:
                    await self._list(self._connection)  # from which the SDK learns the arguments that go in headers
            return self._connection


class _Connection:
    session: ClientSession

    def __init__(self, config: McpServer, folder: str) -> None:
        self.config, self.folder = config, folder
        self.ready = asyncio.Event()
        self.modern = False  # it speaks a revision that has no handshake and no ping
        self.refused = 0  # the status with which an address has refused our credentials
        self._why = "the connection was closed"
        # The SDK's contexts must end in the task that began them, and outlive the turn that first needed them.
        self.task = asyncio.create_task(self._stay_connected())

    async def request(self, work: Coroutine[Any, Any, T]) -> T:
        """Await `work`, or fail when the connection does: the SDK would leave it waiting for ever."""
        answer = asyncio.create_task(work)
        try:
            await asyncio.wait([answer, self.task], return_when=asyncio.FIRST_COMPLETED)
            if not answer.done():
                raise Failure(self._why)
            return answer.result()
        finally:
            answer.cancel()

    async def alive(self) -> bool:
        """Ping the server. This is done before a call, since afterwards nobody can tell whether it ran."""
        if not self.ready.is_set():
            return False
        try:
            await self.request(self.session.list_tools() if self.modern else self.session.send_ping())
        except Exception as error:
            return getattr(getattr(error, "error", None), "code", None) == METHOD_NOT_FOUND
        return True

    async def _note_refusal(self, response: Any) -> None:
        if response.request.method == "POST" and response.status_code in (401, 403):
            self.refused = response.status_code

    async def _stay_connected(self) -> None:
        with tempfile.TemporaryFile("a+", errors="replace") as stderr:
            try:
                async with contextlib.AsyncExitStack() as stack:
                    read, write, *_ = await stack.enter_async_context(await self._transport(stderr, stack))
                    self.session = await stack.enter_async_context(ClientSession(read, write))
                    await self._greet()
                    self.ready.set()
                    await asyncio.Future()
            except Exception as error:
                stderr.seek(max(stderr.seek(0, os.SEEK_END) - 1000, 0))
                self._why = f"{describe(error)}\n{stderr.read()}".strip()

    async def _greet(self) -> None:
        """Begin with the handshake, since an old server may not survive another first message."""
        try:
            await self.session.initialize()
        except Exception as refusal:
            try:
                await self.session.discover()  # which version 1 of the SDK lacks
            except Exception:
                raise refusal from None
            self.modern = True

    async def _transport(self, stderr: IO[str], stack: contextlib.AsyncExitStack) -> Any:
        config = self.config
        if config.url:
            client = create_mcp_http_client({key: _expand(value) for key, value in config.headers.items()})
            client.timeout = config.timeout + 5
            client.event_hooks["response"].append(self._note_refusal)
            return streamable_http_client(_expand(config.url), http_client=await stack.enter_async_context(client))
        program = StdioServerParameters(
            command=_expand(config.command),
            args=[_expand(argument) for argument in config.args],
            env={key: _expand(value) for key, value in config.env.items()},
            cwd=self.folder or None,
        )
        return stdio_client(program, stderr)  # type: ignore[arg-type]


def _expand(value: str) -> str:
    return VARIABLE.sub(lambda found: os.environ.get(found[1]) or found[2] or "", value)


def _tool_name(name: str) -> str:
    """Make a name that model providers accept, which MCP's may not be. The checksum keeps altered ones apart."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return name if safe == name and len(name) <= 64 else f"{safe[:55]}_{zlib.crc32(name.encode()):08x}"


def _text(block: dict[str, Any]) -> str:
    content = block.get("resource") or block
    if content.get("text") is not None:
        return str(content["text"])
    return f"[{block['type']}: {content.get('uri') or content.get('mimeType')}]"
