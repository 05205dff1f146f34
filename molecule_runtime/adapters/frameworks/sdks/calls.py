"""Makes steps of an SDK's tool calls, so that one that is answered from the journal looks as it did when it ran."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

from molecule_runtime.adapters.frameworks.loops import on_this_loop
from molecule_runtime.adapters.frameworks.sdks import changes, values
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Run, Stop
from molecule_runtime.kernel.transcript import Call, Entry, Reply, Result, State

CALL = "of_call"  # in a `State`
SIBLINGS_START_S = 2
nested: ContextVar[bool] = ContextVar("nested", default=False)  # whether an agent that starts now works for another


class Outcome(NamedTuple):
    result: Result
    value: Any  # what the tool returned, or else the result's text
    error: Exception | None = None  # what it raised, if that was in this turn


async def call_ours(steps: Steps, call: Call) -> Result:
    """Call one of the workspace's or the platform's tools."""
    return await steps.on_kernel_loop(_with_siblings(steps.run, call, steps.call_tool(call)))


async def call_own(
    steps: Steps, call: Call, context: Any, tool: Callable[[], Coroutine[Any, Any, Any]], **options: Any
) -> Outcome:
    """Call a tool of the user's. What it returns, and what it changes in `context`, is stored with its step."""
    run, on_its_loop = steps.run, on_this_loop(tool)
    returned: list[Any] = []
    raised: list[Exception] = []

    async def invoke(call_id: str) -> Any:
        nested.set(True)
        before, kept = values.fields_of(context), {}
        try:
            returned.append(await on_its_loop())
        except Exception as error:
            raised.append(error)
        if returned and not isinstance(returned[0], str):
            with suppress(Exception):  # a later turn gets its text
                kept["returned"] = values.pack(returned[0])
        if changed := _changes(run, context, before):
            kept |= {"context": type(context).__qualname__, "changed": changed}
        if kept:
            await run.save_state({CALL: call_id, **kept})
        if raised:
            raise raised[0]
        if "returned" in kept and (masked := run.journal.mask(kept["returned"])) != kept["returned"]:
            returned[0] = values.unpack(masked)
        return returned[0]

    result = await steps.on_kernel_loop(_with_siblings(run, call, steps.call_own_tool(call, "", invoke, **options)))
    if returned or raised:
        as_it_is = returned and result.status == "ok" and not isinstance(returned[0], str)
        return Outcome(result, returned[0] if as_it_is else result.content, next(iter(raised), None))
    # Calls that ran side by side changed one context, so their changes are made again in the order that they had.
    restore(context, run.entries, _siblings(run, result.id))
    kept = kept_for(run, result.id) if result.status == "ok" else {}
    return Outcome(result, values.unpack(kept["returned"]) if "returned" in kept else result.content)


def kept_for(run: Run, call_id: str) -> dict[str, Any]:
    """Return what has been stored beside a call."""
    states = (entry.data for entry in run.entries if isinstance(entry, State) and entry.data.get(CALL) == call_id)
    return {name: value for data in states for name, value in data.items()}


def restore(context: Any, entries: Iterable[Entry], call_ids: set[str] | None = None) -> None:
    """Make again the changes to a context that these entries hold: all, or those of some calls."""
    values.set_fields(context, _stored_fields(context, entries, call_ids))


def _stored_fields(context: Any, entries: Iterable[Entry], call_ids: set[str] | None = None) -> dict[str, Any]:
    """Return the fields of a context that calls have changed, as the last of those calls left them."""
    states = [entry.data for entry in entries if isinstance(entry, State) and CALL in entry.data]
    states = [data for data in states if data.get("context") == type(context).__qualname__]
    wanted = [n for n, data in enumerate(states) if call_ids is None or data[CALL] in call_ids]
    fields: dict[str, Any] = {}
    changes.apply(fields, (change for data in states[: max(wanted, default=-1) + 1] for change in data["changed"]))
    return {
        name: fields[name] for name in fields.keys() & {path[0] for n in wanted for path, _ in states[n]["changed"]}
    }


def _changes(run: Run, context: Any, before: dict[str, Any]) -> list[changes.Change]:
    """List how the fields that differ from `before` differ from what is stored. Each is whole once for a message."""
    after = {name: value for name, value in values.fields_of(context).items() if (name, value) not in before.items()}
    stored = _stored_fields(context, run.entries) if after else {}
    return [change for name in after for change in changes.between(stored.get(name, ...), after[name], [name])]


async def record_refusals(steps: Steps, told: Mapping[str, str]) -> None:
    """Give a result to the calls that the SDK answered by itself, such as those with bad arguments."""
    journal = steps.run.journal
    for call_id, text in told.items():
        if call_id in journal.calls and call_id not in journal.results:
            await steps.on_kernel_loop(steps.decline(journal.calls[call_id], text))


async def _with_siblings(run: Run, call: Call, work: Coroutine[Any, Any, Result]) -> Result:
    """Hold a `Stop` back until the other calls of the reply are at rest, since the SDK would cancel them."""
    try:
        return await work
    except Stop:
        siblings = _siblings(run, call.id) & run.journal.calls.keys()
        with suppress(TimeoutError):  # one that the SDK refuses, or makes only after this one, never comes
            async with asyncio.timeout(SIBLINGS_START_S):
                while siblings - run.calls.tasks.keys() - run.journal.results.keys():  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
        if others := [run.calls.tasks[other] for other in siblings if other in run.calls.tasks]:
            await asyncio.wait(others)
        raise


def _siblings(run: Run, call_id: str) -> set[str]:
    groups = ({call.id for call in entry.calls} for entry in reversed(run.entries) if isinstance(entry, Reply))
    return next((group for group in groups if call_id in group), {call_id})
