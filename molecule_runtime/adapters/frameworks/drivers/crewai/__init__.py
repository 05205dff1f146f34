"""Drives a CrewAI agent, crew or flow. A resumed turn runs it from the top, and the journal answers what is done."""

import errno
import functools
import os
import traceback

from crewai import Agent
from crewai.events.event_listener import event_listener
from crewai.llms.base_llm import MissingAPIKeyError

from molecule_runtime.adapters.frameworks.drivers.crewai import (
    files,
    kickoffs,
    memory,
    models,
    older,
    people,
    programs,
    tools,
)
from molecule_runtime.adapters.frameworks.drivers.crewai.programs import load
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import Turn, current
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.steps import UNLIMITED, Steps
from molecule_runtime.kernel.ending import Mendable, Misdeployed, describe
from molecule_runtime.tools.threads import on_own_thread

__all__ = ["answer", "files", "load", "memory", "older", "people"]  # those four modules only install hooks

event_listener.formatter.verbose = False  # until a crew asks for it


async def answer(steps: Steps, entrypoint: Entrypoint | None) -> str:
    offers = steps.offers(functools.partial(models.client, steps.run.spec), tools.platform_tool)
    current.set(turn := Turn(steps, offers))
    try:
        if entrypoint is None:
            subject = _standard_agent(turn)
        elif programs.is_program(entrypoint):
            return await on_own_thread(lambda: programs.run(turn, entrypoint))
        else:
            subject = await _build(turn, entrypoint)
        return await on_own_thread(lambda: kickoffs.kick_off(turn, subject))
    except Exception as error:
        if fault := _mendable_behind(error):
            raise fault from None
        raise


def _standard_agent(turn: Turn) -> Agent:
    spec = turn.steps.run.spec
    return Agent(
        role=spec.role or spec.name,
        goal=spec.description or "Do what you are asked.",
        backstory=turn.steps.system_prompt,
        llm=turn.offers["model"](),
        tools=turn.offers["tools"](),
        max_iter=UNLIMITED,
    )


async def _build(turn: Turn, entrypoint: Entrypoint) -> object:
    turn.task_given = True  # so not to a crew that the function runs for its own ends
    subject = await entrypoint.build(kickoffs.KINDS, turn.offers, stateful=True)
    if turn.steps.run.spec.system_prompt and not turn.prompt_taken:
        warning = "The system prompt has no effect, since the entrypoint does not take `system_prompt`."
        await turn.steps.on_kernel_loop(turn.warn(warning))
    return subject


def _mendable_behind(error: BaseException) -> Mendable | None:
    """Find what a secret or a deploy can mend, also behind the plain `Exception` in which a `run` wraps it."""
    chain = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    for link in chain:
        if isinstance(link, MissingAPIKeyError):
            return models.missing_key(link)
        if isinstance(link, KeyError) and _is_from_environ(link):
            return Mendable(f"The agent's code needs the secret {link.args[0]}.")
        if isinstance(link, OSError) and link.errno == errno.EROFS:
            advice = "Use a relative path, which is in the workdir, and not one from __file__."
            return Misdeployed(f"The agent's code writes to {link.filename}, which is read-only. {advice}")
    lacking = next((Misdeployed(describe(link)) for link in chain if isinstance(link, ImportError)), None)
    return next((link for link in chain if isinstance(link, Mendable)), lacking)


def _is_from_environ(error: KeyError) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return bool(frames) and frames[-1].f_locals.get("self") is os.environ
