"""Runs another program for an adapter: with no shell, no full pipe to deadlock on, and nothing left running."""

import asyncio
import errno
import os
import signal
import time
import uuid
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import cast

import psutil

from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import Misdeployed

MARK = "MOLECULE_PROGRAM"  # inherited through the environment, so that it finds descendants whose parent has gone
LONGEST_LINE = 32 * 1024 * 1024
STDERR_KEPT = 4000  # bytes
GRACE_S = 1


@asynccontextmanager
async def start(
    argv: Sequence[str],
    *,
    env: Mapping[str, str],
    cwd: str | os.PathLike[str] | None = None,
    on_stderr: Callable[[], None] = lambda: None,
) -> AsyncIterator["Program"]:
    """Start a program, and end it and its descendants when the block is left.

    It stays in our process group, so that whoever kills the runner kills it too.
    """
    program = Program(argv[0], on_stderr)
    loop = asyncio.get_running_loop()
    try:
        await loop.subprocess_exec(lambda: program, *argv, env={**env, MARK: program.mark}, cwd=cwd)
    except (OSError, ValueError) as error:
        too_much = isinstance(error, ValueError) or error.errno == errno.E2BIG
        raise (Failure if too_much else Misdeployed)(f"Cannot start {argv[0]}: {error}") from None
    try:
        yield program
    finally:
        await asyncio.shield(program.end())


class Program(asyncio.SubprocessProtocol):
    def __init__(self, name: str, on_stderr: Callable[[], None]) -> None:
        self.name, self.on_stderr, self.mark = name, on_stderr, uuid.uuid4().hex
        self.stdout = asyncio.StreamReader(limit=LONGEST_LINE)
        self._stderr = b""
        self._exited, self._closed = asyncio.Event(), asyncio.Event()
        self._ending: asyncio.Task[None] | None = None

    @property
    def stderr(self) -> str:
        """The end of its stderr. A line that was cut is left out, since half a secret would not be masked."""
        text = self._stderr[-STDERR_KEPT:].decode(errors="replace").strip()
        return text.split("\n" if "\n" in text else " ", 1)[-1] if len(self._stderr) > STDERR_KEPT else text

    def write(self, text: str, *, close: bool = False) -> None:
        """Write to its stdin. This never blocks, and does not mind a program that has stopped reading."""
        if not self._stdin.is_closing():
            self._stdin.write(text.encode(errors="replace"))
            if close:
                self._stdin.close()

    async def lines(self) -> AsyncIterator[str]:
        try:
            async for line in self.stdout:
                yield line.decode(errors="replace").rstrip("\r\n")
        except ValueError:
            raise Failure(f"{self.name} wrote a line of more than {LONGEST_LINE:,} bytes.") from None

    async def wait(self) -> int:
        """Wait for the exit, and return its status. Read `stdout` to its end first."""
        await self._closed.wait()
        return self.transport.get_returncode() or 0

    async def check(self) -> None:
        """Wait for the exit, and raise `Failure` with the end of stderr unless it was a success."""
        if status := await self.wait():
            how = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
            raise Failure(f"{self.name} {how}" + (f": {self.stderr}" if self.stderr else "."))

    def end(self) -> asyncio.Task[None]:
        """End the program and its descendants: ask, wait, kill."""
        self._ending = self._ending or asyncio.create_task(self._end())
        return self._ending

    async def _end(self) -> None:
        processes = _signal(self._processes(set()), signal.SIGTERM)
        deadline = time.monotonic() + GRACE_S
        while processes and time.monotonic() < deadline + GRACE_S:
            await asyncio.sleep(0.02)
            processes = self._processes(processes)
            if time.monotonic() > deadline:
                processes = _signal(processes, signal.SIGKILL)
        with suppress(TimeoutError):  # a daemon that got away may hold the pipes open for good
            await asyncio.wait_for(self._closed.wait(), GRACE_S / 2)
        if self._stdin.get_write_buffer_size():
            self._stdin.abort()
        self.transport.close()

    def _processes(self, known: set[psutil.Process]) -> set[psutil.Process]:
        """Find the live ones among the program, `known`, our relatives that carry the mark, and their descendants."""
        processes, group = set(), os.getpgrp()
        pids = {child.pid for child in psutil.Process().children(recursive=True)}
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                if pid in pids or os.getpgid(pid) == group:
                    process = psutil.Process(pid)
                    is_program = pid == self.transport.get_pid() and not self._exited.is_set()
                    if is_program or process.environ().get(MARK) == self.mark:
                        processes.add(process)
        for process in known | processes:
            with suppress(psutil.Error):
                processes |= {process, *process.children(recursive=True)}
        return set(filter(alive, processes))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.SubprocessTransport, transport)
        self._stdin = cast(asyncio.WriteTransport, self.transport.get_pipe_transport(0))
        self.stdout.set_transport(cast(asyncio.ReadTransport, self.transport.get_pipe_transport(1)))

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        if fd == 1:
            self.stdout.feed_data(data)
        else:
            self._stderr = (self._stderr + data)[-STDERR_KEPT - 1 :]
            self.on_stderr()

    def process_exited(self) -> None:
        self._exited.set()
        self.end()  # what it left in the background would hold its pipes open

    def connection_lost(self, exc: Exception | None) -> None:
        self.stdout.feed_eof()
        self._closed.set()


def alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _signal(processes: set[psutil.Process], number: int) -> set[psutil.Process]:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)
    return processes
