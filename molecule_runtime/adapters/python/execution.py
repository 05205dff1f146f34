"""Makes the calls of one run of the function, from its record or through the kernel, on the kernel's loop."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, ClassVar

from molecule_runtime.adapters.python import replay
from molecule_runtime.adapters.python.replay import Replay
from molecule_runtime.adapters.python.values import Values
from molecule_runtime.kernel import Failure, Mendable, Reason, Run, Stop
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.tool import CallContext, Tool
from molecule_runtime.kernel.transcript import PlacedCall, Reply, Result

Outcome = Reply | Result
Make = Callable[[PlacedCall], Awaitable[Outcome]]

SETTLE_S = 0.25  # for which other strands may still come with a call, once one has to wait and none is running
LONGEST_RUN_ON_S = 10  # for which they may start new calls; one that polls for ever must not keep the turn from ending
AGAIN = "_again"  # is added to the id of a call that a retry makes anew


@dataclass(eq=False)
class Scope:
    """The function itself, or a step of it that is running."""

    id: str = ""
    name: str = ""
    outer: "Scope | None" = None
    idempotent: bool = True
    context: CallContext | None = None

    def chain(self) -> Iterator["Scope"]:
        yield self
        yield from self.outer.chain() if self.outer else ()


class Execution:
    running: ClassVar[set["Execution"]] = set()

    def __init__(self, run: Run) -> None:
        self.run, self.values = run, Values(run)
        self.root = Scope(context=CallContext(run.request.key_of(""), run))
        self.warnings: set[str] = set()
        self.uncalled: dict[object, str] = {}  # the names of the steps that `step(function)` has made, until their call
        self.loop, self._context = asyncio.get_running_loop(), copy_context()
        self.has_strands = False  # whether the code has started a task or a thread
        self.stop: Stop | None = None
        self.stopped_steps: set[str] = set()
        self._events, self._undone = replay.read(run.entries)
        self._replays: dict[str, Replay] = {}
        self._numbers: Counter[str] = Counter()
        self._ids: set[str] = set()
        self._running: set[str] = set()
        self._parked: dict[Stop, tuple[float, Scope]] = {}
        self._changed, self._stopped = asyncio.Event(), asyncio.Event()

    def submit(self, scope: Scope, call: PlacedCall, make: Make, outcome: Future[Outcome], blocks_a_loop: bool) -> None:
        """Have a call performed on the kernel's loop, outside the caller's context. Any thread may call this.

        The caller brings the future, and listens to it already, so that outcomes reach a loop in their order.
        """

        async def perform() -> None:
            try:
                settle(outcome.set_result, await self._perform(scope, call, make, blocks_a_loop))
            except asyncio.CancelledError:  # by the caller, or by the end of the turn
                settle(outcome.set_exception, Stop(Reason.CANCELLED))
            except (Exception, Stop) as error:
                settle(outcome.set_exception, error)

        if self.stop:
            raise self.stop_in(scope, self.stop)
        performing = self._context.copy().run(asyncio.run_coroutine_threadsafe, perform(), self.loop)
        outcome.add_done_callback(lambda _: outcome.cancelled() and performing.cancel())

    def stop_in(self, scope: Scope, stop: Stop) -> Stop:
        """End the turn, and return the `Stop` to raise in the code. The steps around it will not have finished."""
        self.stopped_steps |= {outer.id for outer in scope.chain()}
        if not self.stop:
            self.stop = stop
            self.loop.call_soon_threadsafe(self.end, stop)
        return self.stop

    @property
    def is_busy(self) -> bool:
        """Whether a call is running that neither has been stopped nor waits for one that is parked."""
        around_parked = {outer.id for _, scope in self._parked.values() for outer in scope.chain()}
        return bool(self._running - around_parked - self.stopped_steps)

    async def call_tool(self, call: PlacedCall, tool: Tool | None) -> Result:
        tools = {call.name: tool} if tool else None
        return (await self.run.call_tools([call], tools, halt=False))[0]

    async def come_to_rest(self) -> None:
        """Return once a call is parked and no other runs any more, and have the parked ones raise their `Stop`."""
        while not self.stop:
            self._changed.clear()
            try:
                async with asyncio.timeout(SETTLE_S * self.has_strands if self._parked and not self.is_busy else None):
                    await self._changed.wait()
            except TimeoutError:
                if not self._changed.is_set():
                    self.end(min(self._parked, key=lambda stop: stop.reason is Reason.WAITING))

    def end(self, stop: Stop) -> None:
        """Make every call raise `Stop` from now on."""
        self.stop = self.stop or stop
        self._stopped.set()
        self._changed.set()

    def retire_runner(self) -> None:
        """See to it that the runner is replaced after this turn, as it is when a call's thread may live on."""
        self.run.calls.invoking.add("")

    def replay_of(self, scope: Scope) -> Replay:
        if scope.id not in self._replays:
            self._replays[scope.id] = Replay(self._events.pop(scope.id, ()), self.run.output)
        return self._replays[scope.id]

    async def _perform(self, scope: Scope, call: PlacedCall, make: Make, blocks_a_loop: bool) -> Outcome:
        """Return the call's recorded outcome, or else that of `make`, which is given the call with its id.

        A call that meets a `Stop` is parked, and raises it when the other strands have come to rest. One that
        `blocks_a_loop` would keep them from that.
        """
        try:
            return await self._recall_or_make(scope, call, make, blocks_a_loop)
        except Mendable as mismatch:
            stop = stop_for(mismatch)
        except Stop as met:
            stop = Stop(met.reason, met.detail, result=met.result, retry_after=met.retry_after, cause=met.cause)
        if stop.reason is Reason.WAITING and (once := next((s for s in scope.chain() if not s.idempotent), None)):
            raise Failure(
                f"The step {once.name} is not idempotent, so it cannot wait for {call.name}. Call that outside."
            )
        self._parked[stop] = time.monotonic(), scope
        self._changed.set()
        try:
            if not blocks_a_loop:
                await self._stopped.wait()
        finally:
            del self._parked[stop]
            self._changed.set()
        raise self.stop_in(scope, stop)

    async def _recall_or_make(self, scope: Scope, call: PlacedCall, make: Make, blocks_a_loop: bool) -> Outcome:
        record = await self.replay_of(scope).take(call, blocks_others=blocks_a_loop and self.has_strands)
        self._changed.set()
        if record and record.outcome:
            return record.outcome
        if stop := self.stop or self._overdue():
            raise stop
        call = call.model_copy(update={"id": record.id if record else self._new_id(call)})
        self._running.add(key := call.id.partition(AGAIN)[0])
        try:
            return await make(call)
        finally:
            self._running.discard(key)
            self._changed.set()

    def _overdue(self) -> Stop | None:
        """Return the `Stop` that keeps new calls from starting, if one does."""
        if not self._parked:
            return None
        stop, (since, _) = next(iter(self._parked.items()))
        return stop if stop.reason is not Reason.WAITING or time.monotonic() - since > LONGEST_RUN_ON_S else None

    def _new_id(self, call: PlacedCall) -> str:
        """Number a call among its equals, so that one which waits for approval has the same id in every turn."""
        journal, fingerprint, call_id = self.run.journal, call.place.fingerprint, call.id
        while True:
            while call_id in self._undone:
                call_id += AGAIN
            if call_id and not any(call_id in ids for ids in (self._ids, journal.started, journal.results)):
                self._ids.add(call_id)
                return call_id
            self._numbers[fingerprint] += 1
            call_id = f"call_{fingerprint}_{self._numbers[fingerprint]}"


def settle(setter: Callable[[Any], None], value: object) -> None:
    """Set a future's result or exception, unless it has one or has been cancelled."""
    with suppress(InvalidStateError):
        setter(value)
