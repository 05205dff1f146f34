"""Drives an agent of the OpenAI Agents SDK: a plain one, or the user's own with all that it hands off to."""

from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, get_args, get_origin, get_type_hints

from agents import (
    Agent,
    InputGuardrailTripwireTriggered,
    OutputGuardrailTripwireTriggered,
    RunConfig,
    RunContextWrapper,
    Runner,
)
from agents.tool_context import ToolContext

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.drivers.openai_agents import handoffs, hooks, items, servers
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.sdks import arguments
from molecule_runtime.adapters.frameworks.sdks.answers import as_answer
from molecule_runtime.adapters.frameworks.sdks.scripts import load
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Failure
from molecule_runtime.tools.threads import on_own_thread

__all__ = ["answer", "load"]

WRAPPERS = (RunContextWrapper, ToolContext)


async def answer(steps: Steps, entrypoint: Entrypoint | None) -> str:
    offers, run = hooks.offers(steps), steps.run
    if entrypoint:
        await on_own_thread(partial(load, entrypoint))  # a module may call `asyncio.run`
        first = await entrypoint.build((Agent,), offers, stateful=False)
    else:
        first = Agent(
            "assistant", instructions=offers["system_prompt"](), model=offers["model"](), tools=offers["tools"]()
        )
    agent, said = handoffs.next_agent(run, first), items.from_chat(history.messages(run))
    async with AsyncExitStack() as opened:
        servers.opened.set(opened)
        given = {"max_turns": arguments.default_limit(run)} | await arguments.read(run, "openai-agents", opened)
        given["context"] = arguments.context_for(run, "context", _context_type(first), given)
        given["run_config"] = _run_config(given.get("run_config"))
        try:
            # Guardrails are written for the text of a first message.
            result = await Runner.run(agent, said if len(said) > 1 else said[0]["content"], **given)
        except (InputGuardrailTripwireTriggered, OutputGuardrailTripwireTriggered) as tripped:
            guardrail, why = tripped.guardrail_result.guardrail, tripped.guardrail_result.output.output_info
            raise Failure(
                f"The guardrail {guardrail.get_name()} stopped the run. {as_answer(why or '')}".strip()
            ) from None
    if result.interruptions:
        raise Failure("A hosted MCP tool asks for approval, which only its on_approval_request can give here.")
    if result.last_agent is not agent:
        await steps.on_kernel_loop(run.save_state({handoffs.LAST_AGENT: result.last_agent.name}))
    return as_answer("" if result.final_output is None else result.final_output)


def _run_config(given: Any) -> Any:
    """Let the model hear of a tool that does not exist, as it must when a deploy has taken one away."""
    config = given if isinstance(given, RunConfig) else RunConfig(**given or {})
    return replace(config, tool_not_found_behavior="return_error_to_model")


def _context_type(first: Any) -> Any:
    """Find the class of the context, in `Agent[Context]` or in a tool's `RunContextWrapper[Context]`."""
    agents = handoffs.reachable(first)
    hints = [getattr(agent, "__orig_class__", None) for agent in agents]
    for function in (getattr(tool, "__wrapped__", None) for agent in agents for tool in agent.tools):
        with suppress(NameError, TypeError):
            hints += [hint for hint in get_type_hints(function).values() if get_origin(hint) in WRAPPERS]
    return next((kind for hint in hints for kind in get_args(hint) if kind is not Any), None)
