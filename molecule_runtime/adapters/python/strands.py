"""Follows the function's code into the tasks and threads that it starts, and makes its calls from there."""

import asyncio
import functools
import json
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, Literal

from molecule_runtime.adapters.frameworks.patching import Hook, around
from molecule_runtime.adapters.frameworks.steps import digest
from molecule_runtime.adapters.python.arguments import plain
from molecule_runtime.adapters.python.execution import Execution, Make, Outcome, Scope
from molecule_runtime.kernel import Failure, Stop
from molecule_runtime.kernel.tool import running_call
from molecule_runtime.kernel.transcript import Place, PlacedCall
from molecule_runtime.text import preview

SHOWN = 300  # characters of a call's arguments

_current: ContextVar["Strand | None"] = ContextVar("strand", default=None)
_of_thread = threading.local()


@dataclass(eq=False)
class Strand:
    """A task, a thread or a pool's job. Its label counts those that its parent started, so it is the same each time."""

    execution: Execution
    scope: Scope
    label: str = ""
    parent: "Strand | None" = None
    since: float = field(default_factory=time.monotonic)
    pid: int = field(default_factory=os.getpid)
    started: Counter[str] = field(default_factory=Counter)

    def start(self, kind: str) -> "Strand":
        self.started[kind] += 1
        self.execution.has_strands = True
        return Strand(self.execution, self.scope, digest(self.label, kind, self.started[kind])[:8], self)

    @contextmanager
    def entered(self) -> Iterator[None]:
        with setting(_current, self), setting(running_call, self.scope.context):
            self.since = time.monotonic()
            yield

    def call(
        self, kind: Literal["step", "tool", "model"], name: str, arguments: dict[str, Any], identity: object
    ) -> PlacedCall:
        """Describe a call that this strand makes now. Calls of one name are equal if their `identity` is."""
        lasting = self.execution.values.lasting
        written = json.dumps(plain(arguments, lasting), ensure_ascii=False)
        place = Place(
            kind=kind,
            fingerprint=digest(self.scope.id, kind, name, plain([identity], lasting)),
            arguments=preview(written, SHOWN),
            within=self.scope.id,
            strand=self.label,
            after=round(time.monotonic() - self.since, 1),
        )
        return PlacedCall(id="", name=name, arguments=written, place=place)

    def perform(self, call: PlacedCall, make: Make) -> Outcome:
        self.submit(call, make, outcome := Future[Outcome](), blocking=True)
        return outcome.result()

    async def aperform(self, call: PlacedCall, make: Make) -> Outcome:
        awaited = asyncio.wrap_future(outcome := Future[Outcome]())
        self.submit(call, make, outcome, blocking=False)
        return await awaited

    def submit(self, call: PlacedCall, make: Make, outcome: Future[Outcome], *, blocking: bool) -> None:
        """Hand a call to the kernel's loop. `blocking` says that this thread will stand still until it is done."""
        outcome.add_done_callback(self._note_time)
        self.execution.submit(self.scope, call, make, outcome, blocking and asyncio._get_running_loop() is not None)

    def _note_time(self, done: Future[Outcome]) -> None:
        if not done.cancelled():
            self.since = time.monotonic()


def current() -> Strand | None:
    """Return the strand that runs this code. There is none outside a turn, inside a tool, or in a forked process."""
    strand, of_thread = _current.get(), getattr(_of_thread, "strand", None)
    if of_thread and strand is of_thread.parent:  # a pool has run its job in a copy of the parent's context
        strand = of_thread
    return strand if strand and strand.pid == os.getpid() and running_call.get(None) is strand.scope.context else None


def warn_if_unfollowed(name: str) -> None:
    """Call this for a step that runs on no strand. Only in a tool or outside a turn is that as it should be."""
    for execution in () if running_call.get(None) else Execution.running.copy():
        execution.warnings.add(f"The step {name} was not recorded: the function did not start the thread that ran it.")


def required_for(what: str) -> Strand:
    if strand := current():
        return strand
    raise Failure(f"{what} can be called only by the function, its steps, and the tasks and threads that they start.")


@contextmanager
def setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = None if variable.get(None) is value else variable.set(value)
    try:
        yield
    finally:
        with suppress(ValueError):  # a coroutine that is thrown away is closed in another context
            if token:
                variable.reset(token)


@functools.cache
def follow() -> None:
    """Install the hooks by which each new task, thread and job becomes a strand of whichever started it."""

    @around(asyncio.BaseEventLoop, "create_task")
    def create_task(original: Hook, *args: Any, **kwargs: Any) -> Any:
        if (strand := current()) and kwargs.get("context") is None:
            kwargs["context"] = copy_context()
            kwargs["context"].run(_current.set, strand.start("task"))
        return original(*args, **kwargs)

    @around(threading.Thread, "start")
    def start(original: Hook, thread: Any) -> None:
        if strand := current():
            thread.run = _quietly(_on(strand.start("thread"), thread.run))
        original(thread)

    @around(ThreadPoolExecutor, "submit")
    def submit(original: Hook, pool: ThreadPoolExecutor, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        job = _on(strand.start("job"), job) if (strand := current()) else job
        with setting(_current, None):  # the pool's own threads may outlive the turn
            return original(pool, job, *args, **kwargs)


def _on(strand: Strand, function: Callable[..., Any]) -> Callable[..., Any]:
    def run(*args: Any, **kwargs: Any) -> Any:
        _of_thread.strand = strand
        try:
            with strand.entered():
                return function(*args, **kwargs)
        finally:
            _of_thread.strand = None

    return run


def _quietly(function: Callable[[], Any]) -> Callable[[], None]:
    def run() -> None:
        with suppress(Stop):  # the turn knows of it
            function()

    return run
