"""Drives an agent of Pydantic AI: a plain one, or the user's own."""

from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from pydantic_ai import Agent, DeferredToolRequests, UsageLimits
from pydantic_ai.agent import AbstractAgent
from pydantic_ai.capabilities import ReinjectSystemPrompt
from pydantic_ai.messages import (
    ModelMessage,
    ModelRequest,
    ModelResponse,
    TextPart,
    ToolCallPart,
    ToolReturnPart,
    UserPromptPart,
)

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.drivers.pydantic_ai import hooks
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.sdks import arguments
from molecule_runtime.adapters.frameworks.sdks.answers import as_answer
from molecule_runtime.adapters.frameworks.sdks.scripts import load
from molecule_runtime.adapters.frameworks.steps import UNLIMITED, Steps
from molecule_runtime.kernel import Failure
from molecule_runtime.tools.threads import on_own_thread

__all__ = ["answer", "load"]


async def answer(steps: Steps, entrypoint: Entrypoint | None) -> str:
    offers = hooks.offers(steps)
    if entrypoint:
        await on_own_thread(partial(load, entrypoint))  # a module may call `asyncio.run`
        agent = await entrypoint.build((AbstractAgent,), offers, stateful=False)
    else:
        instructions, tools = offers["system_prompt"](), offers["tools"]()
        agent = Agent(offers["model"](), instructions=instructions, tools=tools, retries={"tools": UNLIMITED})
    *earlier, task = history.messages(steps.run)
    async with AsyncExitStack() as opened:
        given = await arguments.read(steps.run, "pydantic-ai", opened)
        given["deps"] = arguments.context_for(steps.run, "deps", agent.deps_type, given)
        if isinstance(limits := given.get("usage_limits") or {}, dict):
            limits.setdefault("request_limit", arguments.default_limit(steps.run))
            given["usage_limits"] = UsageLimits(**limits)
        result = await agent.run(
            task["content"],
            message_history=list(map(_message, earlier)),
            capabilities=[ReinjectSystemPrompt()] if earlier else [],
            infer_name=False,
            **given,
        )
    if isinstance(result.output, DeferredToolRequests):
        names = ", ".join(call.tool_name for call in result.output.calls)
        raise Failure(f"The agent left {names} for its caller to run, and here a tool must run by itself.")
    return as_answer(result.output)


def _message(message: dict[str, Any]) -> ModelMessage:
    content = message["content"]
    if message["role"] == "user":
        return ModelRequest([UserPromptPart(content)])
    if message["role"] == "tool":
        return ModelRequest([ToolReturnPart(message["name"], content, message["tool_call_id"])])
    calls = [
        ToolCallPart(call["function"]["name"], call["function"]["arguments"], call["id"])
        for call in message.get("tool_calls", ())
    ]
    return ModelResponse([TextPart(content), *calls] if content else calls)
