"""Wraps the SDK's public methods, so that each run within a turn is durable, whoever starts the run."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from agents import AgentBase, InputGuardrail, Model, MultiProvider, OutputGuardrail

from molecule_runtime.adapters.frameworks.drivers.openai_agents import handoffs, items, models, servers, tools
from molecule_runtime.adapters.frameworks.drivers.openai_agents.speaker import Speaker, speaker
from molecule_runtime.adapters.frameworks.loops import on_this_loop
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.sdks import calls
from molecule_runtime.adapters.frameworks.steps import Offers, Steps
from molecule_runtime.kernel.transcript import Reply


def offers(steps: Steps) -> Offers:
    return steps.offers(partial(models.WorkspaceModel, steps), tools.PlatformTool.of)


@hook(MultiProvider, "get_model")
def _get_model(steps: Steps, original: Any, provider: Any, model_name: str | None) -> Any:
    """Give the workspace's model to an agent that names none."""
    return offers(steps)["model"]() if model_name is None and steps.run.model else original(provider, model_name)


@hook(AgentBase, "get_all_tools")
async def _get_all_tools(steps: Steps, original: Any, agent: Any, *args: Any, **kwargs: Any) -> list[Any]:
    """The SDK asks for these before each model call."""
    speaker.set(Speaker(agent))
    await servers.connect(agent.mcp_servers)
    return [tools.durable(steps, tool) for tool in await original(agent, *args, **kwargs)]


@hook(InputGuardrail, "run")
@hook(OutputGuardrail, "run")
async def _guard(steps: Steps, original: Any, *args: Any, **kwargs: Any) -> Any:
    token = calls.nested.set(True)
    try:
        return await original(*args, **kwargs)
    finally:
        calls.nested.reset(token)


@hook(Model, "get_response", overrides=True)
async def _get_response(steps: Steps, original: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
    return items.response_of(await _call_model(steps, model, args, kwargs, streams=models.streams(model)))


@hook(Model, "stream_response", overrides=True)
async def _stream_response(steps: Steps, original: Any, model: Any, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
    """Give the reply in one piece: no part is acted on before it is stored."""
    for event in items.events_of(await _call_model(steps, model, args, kwargs, streams=True)):
        yield event


async def _call_model(steps: Steps, model: Any, args: Any, kwargs: dict[str, Any], *, streams: bool) -> Reply:
    request = dict(zip(models.PARAMETERS, args, strict=False)) | kwargs
    said = [{"role": "user", "content": request["input"]}] if isinstance(request["input"], str) else request["input"]
    now, aside = speaker.get(Speaker(None)), calls.nested.get()
    silent = aside or now.is_guarded

    async def ask(nudge: str) -> Reply:
        nudged = request | {"input": [*said, {"role": "user", "content": nudge}] if nudge else said}
        reply = await models.ask(model, nudged, lambda text: steps.output("" if silent else text), streams=streams)
        return reply.model_copy(update={"native": reply.native | {"aside": aside}})

    for handoff in request["handoffs"]:
        handoffs.make_durable(handoff)
    await calls.record_refusals(steps, items.told(said))
    prompt = [request["system_instructions"], items.outline(said)]
    work = steps.call_model(f"{aside}/{now.name}", prompt, on_this_loop(ask), name=str(getattr(model, "model", "")))
    now.reply = await steps.on_kernel_loop(work)
    return now.reply
