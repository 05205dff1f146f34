"""Runs a framework on one model, and again when a conversation that its server refused has been healed."""

import os
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, aclosing
from typing import Any

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.transcript import Reply, Started, State
from molecule_runtime.models.client import connect
from molecule_runtime.models.faults import Forbidden, Passing, Rejected
from molecule_runtime.models.healing import Healer
from molecule_runtime.models.prompt import Prompt
from molecule_runtime.models.providers import Endpoint, has_sdk

Answer = Callable[[Steps], Coroutine[Any, Any, str]]


async def attempt(run: Run, answer: Answer, endpoint: Endpoint | None, tries: int) -> str:
    """Goes on from the steps that other models have made."""
    healer = None
    async with AsyncExitStack() as opened:
        while True:
            run.calls.forget_stopped()
            steps = await Steps.of(run, endpoint, tries)
            try:
                return await steps.drive(answer(steps))
            except (Passing, Mendable, Rejected) as fault:
                if not (endpoint and steps.model_taken):  # no other model would be called in its place
                    raise stop_for(fault) from None
                if not (isinstance(fault, Rejected | Forbidden) and has_sdk(endpoint.provider)):
                    raise
                if healer is None:
                    client = await opened.enter_async_context(aclosing(connect(endpoint, {}, os.environ)))
                    healer = Healer(run, client, writes_requests=False)
                if not _is_first_call(run):
                    raise await healer.judge(fault, Prompt(steps.system_prompt, [])) from None
                await healer.heal(fault, await healer.prompt(steps.system_prompt))
                await healer.remedies.record()
                if _has_finished_nodes(run):
                    raise  # the next message is healed, but starting this one over would repeat them
                await history.start_over(run)


def _is_first_call(run: Run) -> bool:
    """Later in a task the messages are the framework's, and cannot be changed from here."""
    return not any(isinstance(entry, Reply | Started) for entry in run.entries)


def _has_finished_nodes(run: Run) -> bool:
    """Of a user's own graph, whose first node only takes the input."""
    nodes = sum(isinstance(entry, State) and entry.step for entry in history.since_start(run.entries))
    return bool(run.spec.runtime_config.entrypoint) and nodes > 1
