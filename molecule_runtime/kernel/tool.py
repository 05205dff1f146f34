"""What a tool is, whether it comes from a skill, the platform or an MCP server, and what it may touch.

A tool is given its arguments and, by `current_call()`, a `CallContext`. That is all that it gets of its run.
Beyond that it is ordinary code in a runner, and `molecule_runtime.runner` says what such a process can reach.
The platform's own tools are the exception: `delegations.tools` runs them in the worker, with the database.
"""

import asyncio
import mimetypes
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar

from molecule_runtime.kernel.transcript import FileRef

T = TypeVar("T")


@dataclass(frozen=True)
class Tool:
    name: str
    description: str
    parameters: dict[str, Any]  # JSON Schema
    invoke: Callable[[dict[str, Any]], Awaitable[Any]]
    idempotent: bool = False
    timeout: float | None = None
    needs_approval: bool = False
    skill: str = ""
    needs_files: bool = False  # offered only to a run that has attachments, or may have children that make files
    prepare: Callable[[], Awaitable[None]] | None = None  # before a call is recorded as started; it has no effect


class Pending(Exception):
    """Raised by an idempotent tool whose answer comes later. The turn ends, and a later one calls it again."""


class RunAccess(Protocol):
    """The part of a `Run` that its tool calls can use."""

    @property
    def files(self) -> list[FileRef]: ...

    @property
    def workdir(self) -> Path: ...

    async def read_file(self, file_id: str) -> bytes: ...

    async def add_artifact(self, name: str, content: bytes, media_type: str, key: str) -> FileRef: ...

    def output(self, text: str = "") -> None: ...

    def status(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class CallContext:
    """What `current_call()` gives a tool. Async tools await the methods that begin with `a`."""

    idempotency_key: str  # the same in every turn
    run: RunAccess
    loop: asyncio.AbstractEventLoop = field(default_factory=asyncio.get_running_loop, repr=False)

    @property
    def files(self) -> list[FileRef]:
        """The attachments of the task and of its conversation."""
        return self.run.files

    @property
    def workdir(self) -> Path:
        """The folder whose files are stored with each step. In a runner it is also the current directory."""
        return self.run.workdir

    async def aread_file(self, file_id: str) -> bytes:
        return await self._on_loop(self.run.read_file(file_id))

    async def aadd_artifact(self, name: str, content: bytes | str, media_type: str = "") -> FileRef:
        """Deliver a file with the answer. If this call runs again, the same name is the same artifact."""
        media_type = media_type or mimetypes.guess_type(name)[0] or "application/octet-stream"
        data = content.encode(errors="replace") if isinstance(content, str) else content
        return await self._on_loop(self.run.add_artifact(name, data, media_type, f"{self.idempotency_key}/{name}"))

    def read_file(self, file_id: str) -> bytes:
        return self._wait(self.aread_file(file_id))

    def add_artifact(self, name: str, content: bytes | str, media_type: str = "") -> FileRef:
        return self._wait(self.aadd_artifact(name, content, media_type))

    def progress(self, text: str = "") -> None:
        """Show that a long call is not hung; `text` is streamed to those who follow."""
        self.loop.call_soon_threadsafe(self.run.output, text)

    async def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        """Await work on the kernel's loop, which is not the one that a step or a framework's tool runs on."""
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self.loop))

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        if asyncio._get_running_loop() is self.loop:
            work.close()
            raise RuntimeError("An async tool must await current_call().aread_file or .aadd_artifact instead")
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()


running_call: ContextVar[CallContext] = ContextVar("running_call")


def current_call() -> CallContext:
    """Return the context of the tool call that is running this code."""
    try:
        return running_call.get()
    except LookupError:
        raise RuntimeError("current_call() works only inside a tool that an agent calls, or a python agent") from None
