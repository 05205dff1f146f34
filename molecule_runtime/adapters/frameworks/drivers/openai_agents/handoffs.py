"""Makes a step of each hand-off, and finds the agent that a conversation was left with."""

from typing import Any

from agents import Agent

from molecule_runtime.adapters.frameworks.drivers.openai_agents.speaker import speaker
from molecule_runtime.adapters.frameworks.sdks import calls
from molecule_runtime.adapters.frameworks.steps import active
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.kernel.transcript import State

LAST_AGENT = "last_agent"  # in a `State`


def next_agent(run: Run, first: Any) -> Any:
    """Return the agent that gave the last answer, as `result.last_agent` is meant to be used, or else the first."""
    choice = getattr(run.spec.runtime_config, "follow_up", LAST_AGENT)
    if choice not in (LAST_AGENT, "entrypoint"):
        raise Misdeployed(f"runtime_config.follow_up must be {LAST_AGENT} or entrypoint, not {choice!r}.")
    names = [entry.data[LAST_AGENT] for entry in run.history if isinstance(entry, State) and LAST_AGENT in entry.data]
    wanted = names[-1:] if choice == LAST_AGENT else []
    return next((agent for agent in reachable(first) if agent.name in wanted), first)


def reachable(first: Any) -> list[Any]:
    """List an agent and all that it can hand off to, in any number of steps."""
    found = [first]
    for agent in found:
        for target in map(_target, agent.handoffs):
            if target and not any(target is other for other in found):
                found.append(target)
    return found


def make_durable(handoff: Any) -> None:
    """Let its `on_handoff` run only once. The hand-off may be shared by turns, so it finds its own when it is made."""
    original = handoff.on_invoke_handoff
    if getattr(original, "durable", False):
        return

    async def hand_off(context: Any, arguments: str) -> Any:
        if not ((steps := active.get()) and (reply := speaker.get().reply)):
            return await original(context, arguments)
        chosen: list[Any] = []

        async def invoke() -> str:
            chosen.append(await original(context, arguments))
            return str(handoff.get_transfer_message(chosen[0]))

        call = next(call for call in reply.calls if call.name == handoff.tool_name)
        outcome = await calls.call_own(steps, call, context.context, invoke)
        if outcome.error:
            raise outcome.error
        # One that failed is not passed over, and one that `handoff()` did not make cannot otherwise tell its agent.
        known = None if outcome.result.status == "error" else _target(handoff)
        return next(iter(chosen), None) or known or await original(context, arguments)

    hand_off.durable = True  # type: ignore[attr-defined]
    handoff.on_invoke_handoff = hand_off


def _target(handoff: Any) -> Any:
    if isinstance(handoff, Agent):
        return handoff
    return reference() if (reference := getattr(handoff, "_agent_ref", None)) else None
