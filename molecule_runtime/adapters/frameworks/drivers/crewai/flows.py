"""Makes a step of each call of a flow's method.

A resumed flow runs from its start, so CrewAI routes it as it did. A finished method gives its stored output and
changes the state as it did, in the order in which they finished. Then the others run.
"""

import asyncio
import functools
import inspect
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from crewai.flow.runtime import Flow

from molecule_runtime.adapters.frameworks.drivers.crewai import values
from molecule_runtime.adapters.frameworks.drivers.crewai.flow_state import FlowState
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import Scope, Turn, aborting, scope, set_to
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.steps import Steps, digest

PATIENCE_S = 5  # for a finished method to be reached again, which it is not if the flow has been changed
THE_STATE = ["state"]  # as a method's output

_running: ContextVar["FlowRun | None"] = ContextVar("running", default=None)
_method: ContextVar[tuple[FlowState, str] | None] = ContextVar("method", default=None)


def is_the_users(flow: Any) -> bool:
    """Tell a flow of the user's from those by which CrewAI runs its agents and its memory."""
    return not (flow.is_crewai_internal or getattr(flow, "_standalone_agent", False))


@contextmanager
def recording(turn: Turn, flow: Any, inputs: Any) -> Iterator[None]:
    """Make steps of a flow's methods. Inside a tool there is no need, since that is a step as a whole."""
    with set_to(_running, None if scope.get().in_tool else FlowRun(turn, flow, digest(inputs))):
        yield


class FlowRun:
    def __init__(self, turn: Turn, flow: Any, inputs: str) -> None:
        self.turn, self.flow, self.inputs, self.state = turn, flow, inputs, FlowState(flow)
        self.name = scope.get().lane + flow._definition.name
        self.place = self._find_place()
        finished = (place for place, record in turn.records.items() if record.get("of") == self.place)
        self._to_replay = {place: asyncio.Event() for place in finished}
        self._reached: set[str] = set()

    async def execute(self, original: Callable[..., Awaitable[Any]], name: str, method: Callable[..., Any]) -> Any:
        if not self._reached:  # only now has the state taken in the inputs
            self.state.begin(self.turn.first_values(self.place, self.state.fields, flow=self.name, inputs=self.inputs))
        self._reached.add(place := self.turn.next_place(self.place + name))
        record = self.turn.records.get(place, {})
        try:
            try:
                await self._wait_for_earlier(place)
            finally:  # also when it has lost a race, as it did before
                self.state.redo(record.get("changes", ()))
            with set_to(scope, Scope(f"{place}feedback/")):
                return await original(self._replayed(record) if "output" in record else self._live(place, method))
        finally:
            self._release(place)

    def _find_place(self) -> str:
        """Take the earlier run of this flow that had these inputs, or else the next."""
        while True:
            fitting = (
                p for p, r in self.turn.records.items() if r.get("flow") == self.name and r["inputs"] == self.inputs
            )
            place = next((p for p in fitting if p not in self.turn.flows), None) or self.turn.next_place(self.name)
            if self.turn.flows.setdefault(place, self) is self:
                return place

    async def _wait_for_earlier(self, place: str) -> None:
        while (first := next(iter(self._to_replay), place)) != place:
            try:
                await asyncio.wait_for(self._to_replay[first].wait(), PATIENCE_S)
            except TimeoutError:
                if first not in self._reached:
                    self._release(first)

    def _release(self, place: str) -> None:
        if replayed := self._to_replay.pop(place, None):
            replayed.set()

    def _replayed(self, record: dict[str, Any]) -> Callable[..., Any]:
        async def replayed(*_: Any, **__: Any) -> Any:
            return self.flow._state if record["output"] == THE_STATE else values.decode(record["output"])

        return replayed

    def _live(self, place: str, method: Callable[..., Any]) -> Callable[..., Any]:
        steps = self.turn.steps

        async def finish_later(work: Awaitable[Any]) -> Any:
            with self._inside(place):
                output = await work
            await steps.on_kernel_loop(self._store(place, **self._outcome(place, output)))
            return output

        def blocking(*args: Any, **kwargs: Any) -> Any:
            with self._inside(place):
                output = method(*args, **kwargs)
            if inspect.iscoroutine(output):
                return finish_later(output)
            # On its own thread, which goes on when the flow gives it up because a method beside it waits or fails.
            steps.block_on(self._store(place, **self._outcome(place, output)))
            return output

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            return await finish_later(method(*args, **kwargs))

        return awaited if asyncio.iscoroutinefunction(method) else blocking

    @contextmanager
    def _inside(self, place: str) -> Iterator[None]:
        resumed = functools.partial(self.state.taken_up_by, place)
        with set_to(scope, Scope(place, resumed)), set_to(_method, (self.state, place)):
            yield

    def _outcome(self, place: str, output: Any) -> dict[str, Any]:
        changes = self.state.finish(place)
        tree = THE_STATE if output is self.flow._state else values.encode(output)
        made = [tree, *(operand for _, verb, operand in changes if verb == "set")]
        if unstorable := next((each for each in made if not values.is_storable(each)), None):
            return {"unstorable": unstorable[1]}
        return {"output": tree, "changes": changes}

    async def _store(self, place: str, **outcome: Any) -> None:
        with aborting():
            await self.turn.steps.check_lane(place)
        if place in self.turn.records:
            return
        if kind := outcome.get("unstorable"):
            name = place.removeprefix(self.place).partition("#")[0]
            await self.turn.warn(
                f"The method {name} makes a {kind}, which cannot be stored, so a resume runs it again."
            )
        await self.turn.store(place, step=True, of=self.place, **outcome)


@hook(Flow, "_execute_method")
def _execute(steps: Steps, original: Any, flow: Any, name: str, method: Any, /, *args: Any, **kwargs: Any) -> Any:
    run = _running.get()
    if run is None or run.flow is not flow:
        return original(flow, name, method, *args, **kwargs)
    return run.execute(lambda wrapped: original(flow, name, wrapped, *args, **kwargs), name, method)


def _state(flow: Any) -> Any:
    if (method := _method.get()) and method[0].flow is flow:
        method[0].taken_up_by(method[1], sys._getframe(1).f_code)
    return flow._state


Flow.state = property(_state)
