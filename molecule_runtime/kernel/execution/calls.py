"""Runs tool calls so that a finished one never runs again, and each has exactly one result."""

import asyncio
import reprlib
import time
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any

from pydantic_core import to_json

from molecule_runtime.kernel.ending import Failure, Reason, Stop, describe
from molecule_runtime.kernel.execution.journal import Journal
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.tool import CallContext, Pending, RunAccess, Tool, running_call
from molecule_runtime.kernel.transcript import Call, Place, PlacedCall, Result, Started, unknown_result
from molecule_runtime.text import clean, cut

LONGEST_RESULT = 100_000  # characters


class Calls:
    def __init__(self, request: Request, journal: Journal, run: RunAccess) -> None:
        self.request, self.journal, self.run = request, journal, run
        self.tasks: dict[str, asyncio.Task[Result | Stop]] = {}
        self.invoking: set[str] = set()  # stays filled when a call is cut short, since its thread may live on

    async def run_all(self, calls: Sequence[Call], tools: Mapping[str, Tool], *, halt: bool = True) -> list[Result]:
        """Run the calls side by side and return their results, or raise the `Stop` that one of them met."""
        for call in calls:
            if call.id not in self.tasks:
                self.tasks[call.id] = asyncio.create_task(self._record_outcome(call, tools))
        # Shielded: a framework that gives up on a call must not cut it short. Only the end of the turn does.
        outcomes = await asyncio.gather(*(asyncio.shield(self.tasks[call.id]) for call in calls))
        stops = [outcome for outcome in outcomes if isinstance(outcome, Stop)]
        if not stops:
            return [outcome for outcome in outcomes if isinstance(outcome, Result)]
        stop = min(stops, key=lambda stop: stop.reason is Reason.WAITING)
        if not halt:
            raise stop
        await self.wait()
        raise self.journal.halt(stop)

    async def wait(self) -> None:
        """Wait for every running call. A framework may have made others, which the turn's end would cut short."""
        while self.running:
            await asyncio.wait(self.running)

    @property
    def running(self) -> list[asyncio.Task[Any]]:
        return [task for task in self.tasks.values() if not task.done()]

    @property
    def lack_results(self) -> bool:
        return any(call_id not in self.journal.results for call_id in self.tasks)

    def forget_stopped(self) -> None:
        """Let the calls that ended without a result be made again in this turn, as a later one would."""
        self.tasks = {key: task for key, task in self.tasks.items() if key in self.journal.results or not task.done()}

    def cancel(self) -> list[asyncio.Task[Any]]:
        """Cancel the running calls, and return their tasks."""
        return [task for task in self.tasks.values() if task.cancel()]

    async def _record_outcome(self, call: Call, tools: Mapping[str, Tool]) -> Result | Stop:
        if done := self.journal.results.get(call.id):
            return done
        began = time.monotonic()
        try:
            try:
                result = await self._attempt(call, tools)
            except Pending as pending:
                return Stop(Reason.WAITING, str(pending))
            except (Exception, SystemExit, KeyboardInterrupt) as error:
                result = Result(id=call.id, name=call.name, content=describe(error), status="error")
            # Masked first, because a cut could split a secret.
            content, seconds = cut(self.journal.mask(result.content), LONGEST_RESULT), time.monotonic() - began
            place = None if call.id in self.journal.started else _place_of(call)
            filled = {"id": call.id, "name": call.name, "content": content, "seconds": seconds, "place": place}
            return await self.journal.add(result.model_copy(update=filled))
        except Stop as stop:
            return stop

    async def _attempt(self, call: Call, tools: Mapping[str, Tool]) -> Result:
        tool = tools.get(call.name)
        interrupted = call.id in self.journal.started
        if interrupted and not (tool and tool.idempotent):
            return unknown_result(call)
        await self.journal.check()
        if tool is None:
            raise Failure(f"There is no tool named {call.name}. The tools are: {', '.join(tools) or 'none'}.")
        key = self.request.key_of(call.id)
        reviewed = await self._reviewed(call, key)
        try:
            arguments = (reviewed or call).parse()
        except ValueError as error:
            raise Failure(str(error)) from None
        if not interrupted:
            if reviewed or tool.needs_approval:
                await self._approve(reviewed or call, key)
            if tool.prepare:
                await _or_stop(tool.prepare())
            await self.journal.add(Started(id=call.id, name=call.name, place=_place_of(call)))
        running_call.set(CallContext(idempotency_key=key, run=self.run))
        value = await self._invoke(tool, arguments, call.id)
        return value if isinstance(value, Result) else Result(id=call.id, name=call.name, content=text_of(value))

    async def _reviewed(self, call: Call, key: str) -> Call | None:
        """Return the call as it was put to a person, if it was. That decision binds, whatever the tool says now."""
        if not (decisions := self.journal.ports.decisions):
            return None
        with self.journal.required_to("read the decisions on its calls"):
            reviewed = await decisions.reviewed(key)
        if reviewed and reviewed.name != call.name:
            raise Failure(f"{call.name} was not run: approval was asked for {reviewed.name}.")
        return call if reviewed and reviewed.parsed == self.journal.mask(call.parsed) else reviewed

    async def _approve(self, call: Call, key: str) -> None:
        approver = self.journal.ports.approver
        with self.journal.required_to("ask for an approval"):
            denial = await approver.review(call, key) if approver else "nobody is there to approve it"
        if denial:
            raise Failure(f"{call.name} needs approval and was not run: {denial}")

    async def _invoke(self, tool: Tool, arguments: dict[str, Any], call_id: str) -> Any:
        self.invoking.add(call_id)
        self.journal.critic.allow(call_id, tool.timeout)
        try:
            return await (_or_stop(tool.invoke(arguments)) if tool.idempotent else tool.invoke(arguments))
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise Failure("Something that the tool waited for was cancelled.") from None
        finally:
            self.journal.critic.settle(call_id)
            if not ((task := asyncio.current_task()) and task.cancelling()):
                self.invoking.discard(call_id)


async def _or_stop(repeatable: Awaitable[Any]) -> Any:
    """Await work that is safe to repeat. A passing or mendable fault ends the turn, and a later one tries again."""
    try:
        return await repeatable
    except Exception as error:
        if (stop := stop_for(error)).reason.final:
            raise
        raise stop from None


def _place_of(call: Call) -> Place | None:
    return call.place if isinstance(call, PlacedCall) else None


def text_of(value: Any) -> str:
    """Render a tool's return value as text. It never fails, because the call has had its effect."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    try:
        return value if isinstance(value, str) else to_json(clean(value), fallback=str, bytes_mode="base64").decode()
    except (ValueError, TypeError, RecursionError):
        return reprlib.repr(value)
