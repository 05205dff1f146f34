"""The adapter of the runtime `python`."""

import asyncio
import importlib
import inspect
import logging
import os
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import aclosing
from typing import Any

from molecule_runtime.adapters.base import Adapter
from molecule_runtime.adapters.frameworks.adapter import QUIET
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.sources import Sources
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.adapters.python import completion, hints, outcomes, strands
from molecule_runtime.adapters.python.execution import Execution
from molecule_runtime.adapters.python.model import Model
from molecule_runtime.adapters.python.replay import UNCAUGHT
from molecule_runtime.adapters.python.steps import is_async
from molecule_runtime.adapters.python.strands import Strand
from molecule_runtime.adapters.python.tools import Tools
from molecule_runtime.kernel import Failure, Reason, Run, Stop
from molecule_runtime.kernel.ending import Misdeployed, describe, ungroup
from molecule_runtime.kernel.execution.calls import text_of
from molecule_runtime.kernel.transcript import Call, Input, Reply, Started, unknown_result
from molecule_runtime.models.calling.retrying import TRIES
from molecule_runtime.models.session import Session
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.threads import on_own_thread

logger = logging.getLogger(__name__)

OFFERS = ("task", "history", "files", "system_prompt", "model", "tools")
DRIVERS = {"pydantic_ai": "pydantic_ai", "agents.run": "openai_agents"}  # by a module that shows the SDK to be in use
UNWIND_S = 2  # for the code's `finally` blocks, once the turn has been stopped


class PythonAdapter(Adapter):
    def __init__(self, spec: AgentSpec) -> None:
        super().__init__(spec)
        self.entrypoint, self.sources = Entrypoint(spec), Sources(spec.config_path)

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        if not spec.runtime_config.entrypoint:
            return ["The runtime python needs an entrypoint, as in runtime_config: {entrypoint: agent:main}."]
        return Entrypoint(spec).problems()

    @classmethod
    def preload(cls) -> None:
        from molecule_runtime.adapters.warm_up import warm_up

        warm_up()
        _hook_sdks()

    async def load(self) -> None:
        await on_own_thread(self._load)

    async def run(self, run: Run) -> str:
        with self.sources.unedited():
            return await self._answer(run)

    async def _answer(self, run: Run) -> str:
        function, parameters = await on_own_thread(self._load)
        execution, tools, prompt = Execution(run), await run.tools(), await run.system_prompt()
        async with aclosing(Session(run, os.environ)) as session:
            given = (run.task, _history(run), run.files, prompt, Model(execution, session), Tools(execution, tools))
            offers = dict(zip(OFFERS, given, strict=True))
            call = parameters.bind_partial()
            call.arguments.update({name: offers[offer] for name, offer in _asked(parameters).items()})
            answers: list[str] = []

            async def work() -> str:
                answers.append(await _call(execution, function, call))
                return "done"  # a framework's answer must not be empty, but a function's may

            await _see_through(execution, asyncio.create_task(Steps(run, tools, prompt, None, TRIES).drive(work())))
        for entry in run.entries:
            if isinstance(entry, Started) and entry.id not in run.journal.results:  # the code gave up on it
                await run.journal.add(unknown_result(Call(id=entry.id, name=entry.name)))
        for wrapped, name in list(execution.uncalled.items()):
            if repr(wrapped) in answers[0]:
                raise Failure(hints.uncalled(name))
            execution.warnings.add(hints.uncalled(name))
        for warning in sorted(execution.warnings):
            await run.event("warning", why=warning)
        return answers[0]

    def _load(self) -> tuple[Callable[..., Any], inspect.Signature]:
        for name, value in QUIET.items():
            os.environ.setdefault(name, value)
        strands.follow()
        completion.record_order()
        try:
            function, name = self.entrypoint.load(), self.entrypoint.name
        except Misdeployed as fault:
            if hint := hints.for_error(fault.__cause__):
                raise Misdeployed(f"{fault}. {hint}") from fault.__cause__
            raise
        if not callable(function) or inspect.isasyncgenfunction(function) or inspect.isgeneratorfunction(function):
            raise Misdeployed(f"The entrypoint {name} must be a function that returns its answer.")
        signature = inspect.signature(function)
        for parameter in signature.parameters.values():
            variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if parameter.default is parameter.empty and not variadic and parameter.name not in _asked(signature):
                raise Misdeployed(f"The entrypoint {name} takes {parameter.name}; it may take {', '.join(OFFERS)}.")
        _hook_sdks()
        return function, signature


def _hook_sdks() -> None:
    """Make steps of what the agents of an SDK do when the function runs them, by loading its driver."""
    for module, driver in DRIVERS.items():
        if module in sys.modules:
            importlib.import_module(f"molecule_runtime.adapters.frameworks.drivers.{driver}")


def _asked(signature: inspect.Signature) -> dict[str, str]:
    """Say which offer each parameter gets: that of its name, or else, if it is the first, the task."""
    names = [name for name, p in signature.parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    asked = {name: name for name in names if name in OFFERS}
    return asked if "task" in asked else dict.fromkeys(names[:1], "task") | asked


def _history(run: Run) -> list[dict[str, str]]:
    """Write the conversation so far as messages: what was asked, and what was finally answered."""
    messages: list[dict[str, str]] = []
    for entry in run.history:
        if isinstance(entry, Input):
            messages += [{"role": "user", "content": entry.text}, {"role": "assistant", "content": ""}]
        elif isinstance(entry, Reply) and messages:
            messages[-1]["content"] = entry.text
    return messages


async def _call(execution: Execution, function: Callable[..., Any], call: inspect.BoundArguments) -> str:
    def start() -> Any:
        with strand.entered():
            return function(*call.args, **call.kwargs)

    strand = Strand(execution, execution.root)
    try:
        value = start() if is_async(function) else await on_own_thread(start)
        with strand.entered():
            return text_of(await value if inspect.isawaitable(value) else value)
    except (SystemExit, KeyboardInterrupt) as error:  # either would take the kernel's loop with it
        raise Failure(f"The agent's code raised {error!r}.") from error


async def _see_through(execution: Execution, function: asyncio.Task[str]) -> None:
    """Wait for the function to end, or for its turn to be stopped. Raises whatever ends the turn without an answer."""
    rest = asyncio.create_task(execution.come_to_rest())
    Execution.running.add(execution)
    try:
        await asyncio.wait([function, rest], return_when=asyncio.FIRST_COMPLETED)
        if execution.stop:
            while not (await asyncio.wait([function], timeout=UNWIND_S))[0] and execution.is_busy:
                pass
            if not function.done():
                execution.retire_runner()
            raise execution.stop
    finally:
        Execution.running.discard(execution)
        execution.end(Stop(Reason.CANCELLED))  # for whatever it has left running
        if not function.cancel() and not function.cancelled():
            function.exception()
    error = ungroup(raised) if (raised := function.exception()) else None
    if isinstance(error, Stop):
        raise error
    execution.replay_of(execution.root).check_finished(f"raises {describe(error)}" if error else "returns")
    if raised:
        raise await _failure(execution, raised)


async def _failure(execution: Execution, error: BaseException) -> BaseException:
    """Return what the turn ends with. The calls whose errors were not caught are marked, for a retry to make anew."""
    run = execution.run
    calls, hint = outcomes.calls_behind(error), hints.for_error(error)
    if not (calls or hint):
        return error
    if calls:
        await run.save_state({UNCAUGHT: calls})
    if isinstance(error, Failure):  # whatever its kind: only a person may have that call made again
        return Failure(str(error))
    logger.error("Run %s failed.\n%s", run.request.id, run.journal.mask("".join(traceback.format_exception(error))))
    where = f" (in the step {run.journal.results[calls[-1]].name})" if calls else ""
    return Failure(". ".join(filter(None, [describe(error) + where, hint])))
