"""Makes steps of CrewAI's model calls, and gives it the workspace's model."""

import importlib
import logging
import os
from contextvars import ContextVar
from typing import Any

from crewai import LLM, Agent, BaseLLM
from crewai.llms.base_llm import MissingAPIKeyError
from crewai.llms.providers.openai.completion import OpenAICompletion
from crewai.types.usage_metrics import UsageMetrics
from crewai.utilities import llm_utils
from crewai.utilities.agent_utils import is_tool_call_list
from crewai.utilities.string_utils import sanitize_tool_name
from pydantic import BaseModel, ValidationError

from molecule_runtime.adapters.frameworks import replies
from molecule_runtime.adapters.frameworks.drivers.crewai import gemini
from molecule_runtime.adapters.frameworks.drivers.crewai.tools import read_call
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import aborting, current, scope
from molecule_runtime.adapters.frameworks.patching import around, hook, hook_pair
from molecule_runtime.adapters.frameworks.steps import Steps, as_json
from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.faults import causes
from molecule_runtime.kernel.transcript import Reply, Usage
from molecule_runtime.models import catalogue, providers
from molecule_runtime.models.fallback import reachable
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.models.request.options import Options
from molecule_runtime.spec import AgentSpec

MISSHAPEN = "misshapen"  # as the `stop` in `Reply.native`, so that a retry asks again

_spent: ContextVar[list[Usage]] = ContextVar("spent")
_reasons: ContextVar[list[str]] = ContextVar("reasons")

# CrewAI imports these at its first model call, which would cost every new runner a second.
for _late in ("crewai.llms.providers.anthropic.completion", "httpcore", "openai.resources.chat"):
    importlib.import_module(_late)
logging.getLogger("crewai.llms.base_llm").setLevel(logging.ERROR)  # it warns at every step that it estimates tokens


def client(spec: AgentSpec, endpoint: Endpoint) -> Any:
    if endpoint.provider == "mistral":
        endpoint = reachable(endpoint, [Protocol.CHAT])
    providers.require_sdk(endpoint)
    place = {"base_url": endpoint.base_url, "api_key": endpoint.api_key}
    clients: dict[str, dict[str, Any]] = {
        Protocol.CHAT: {"provider": "openai", **place},
        Protocol.RESPONSES: {"provider": "openai", "api": "responses", "store": False, **place},
        Protocol.MESSAGES: {"provider": "anthropic", **place},
        # These two find the rest of their secrets in the environment.
        "google": {"provider": "gemini", "api_key": endpoint.api_key},
        "bedrock": {"provider": "bedrock", "region_name": providers.aws_region(os.environ)},
    }
    if (options := clients.get(endpoint.protocol) or clients.get(endpoint.provider)) is None:
        raise Mendable(f"CrewAI cannot call {endpoint.model}. Make its LLM for it in an entrypoint.")
    window = Options.of(spec).context_window or catalogue.window(endpoint.model, endpoint.vendor)
    current.get().model = endpoint.name
    return LLM(model=endpoint.name, context_window_size=window, **options)


def missing_key(error: MissingAPIKeyError) -> Mendable:
    return Mendable(f"The model {error.model} needs the secret {error.env_var}.")


@hook(llm_utils, "_llm_via_environment_or_fallback")
def _default_model(steps: Steps, original: Any) -> Any:
    """Give the workspace's model, if it has one, to an agent that names none."""
    return current.get().offers["model"]() if steps.run.model else original()


@hook_pair(BaseLLM, "call", "acall", overrides=True)
async def _call_model(
    steps: Steps, original: Any, llm: Any, messages: Any, tools: Any = None, *args: Any, **kwargs: Any
) -> Any:
    said = [{"role": "user", "content": messages}] if isinstance(messages, str) else messages
    names = {sanitize_tool_name(name): name for name in steps.tools}
    tools = tools and [_with_our_schema(steps, names, tool) for tool in tools]

    async def ask(nudge: str) -> Reply:
        spent: list[Usage] = []
        _spent.set(spent)
        _reasons.set(reasons := list[str]())
        nudged = [*said, {"role": "user", "content": nudge}] if nudge else messages
        if llm.provider == "gemini" and not isinstance(nudged, str):
            nudged = gemini.signed(nudged, steps.run.entries)
        try:
            reply = _reply(await original(llm, nudged, tools, *args, **kwargs), names)
        except MissingAPIKeyError as error:
            raise missing_key(error) from None
        except ValueError as error:
            if not (shape and (misshapen := _misshapen(error))):
                raise
            reply = misshapen
        reply.native[replies.REASON] = reasons[-1] if reasons else None
        return reply.model_copy(update={"model": f"{llm.provider}:{llm.model}", "usage": sum(spent, Usage())})

    task, agent, shape = (kwargs.get(name) for name in ("from_task", "from_agent", "response_model"))
    lane = as_json([getattr(task, "key", ""), getattr(agent, "key", ""), getattr(shape, "__name__", "")])
    prompt = [message.get("content") for message in said]
    with aborting():
        await _warn_of_own_model(steps, llm.model)
        reply = await steps.call_model(scope.get().lane + lane, prompt, ask, name=llm.model)
    scope.get().resumed()
    if reply.native.get("stop") == MISSHAPEN:
        raise _as_error(shape, reply)
    if reply.calls:
        return [{"id": c.id, "type": "function", "function": c.model_dump(exclude={"id"})} for c in reply.calls]
    return shape.model_validate_json(reply.text) if shape and reply.native.get("shaped") else reply.text


async def _warn_of_own_model(steps: Steps, name: str) -> None:
    ours, turn = steps.run.model, current.get()
    chose_both = steps.model_taken and not steps.run.spec.project
    if ours and not chose_both and name not in (turn.model, ours.partition(":")[2]):
        await turn.warn(f"The agent's code names the model {name}, which is called in place of `model`, {ours}.")


def _misshapen(error: ValueError) -> Reply | None:
    """Return the reply that did not fit the shape asked for. That call is finished too, and CrewAI often goes on."""
    invalid = next((link for link in causes(error) if isinstance(link, ValidationError)), None)
    if invalid is None:
        return None
    said = invalid.errors()[0]["input"]
    return Reply(text=said if isinstance(said, str) else as_json(said), native={"stop": MISSHAPEN})


def _as_error(shape: Any, reply: Reply) -> ValueError:
    """Return the error that the model's client raised for a misshapen reply."""
    error = ValueError(f"The model's reply is no {shape.__name__}.")
    try:
        shape.model_validate_json(reply.text)
    except ValidationError as invalid:
        error = invalid
    error.add_note(MISSHAPEN)
    return error


def _with_our_schema(steps: Steps, names: dict[str, str], offered: dict[str, Any]) -> dict[str, Any]:
    """Give one of our tools its own schema back: CrewAI's strict one makes every optional argument required."""
    function = offered.get("function", {})
    tool = steps.tools.get(names.get(function.get("name"), ""))
    if tool is None or tool.description.strip() != function.get("description", "").strip():
        return offered
    return offered | {"function": function | {"parameters": tool.parameters, "strict": False}}


def _reply(said: Any, names: dict[str, str]) -> Reply:
    if isinstance(said, BaseModel):
        return Reply(text=said.model_dump_json(by_alias=True), native={"shaped": True})
    if isinstance(said, list) and is_tool_call_list(said):
        calls = [call.model_copy(update={"name": names.get(call.name, call.name)}) for call in map(read_call, said)]
        return Reply(calls=calls, native=gemini.signatures_of(said))
    return Reply(text=str(said or ""))


@around(BaseLLM, "_track_token_usage_internal")
def _count(original: Any, llm: Any, usage: dict[str, Any]) -> None:
    if (spent := _spent.get(None)) is not None and (tokens := UsageMetrics.from_provider_dict(usage)):
        spent.append(
            Usage(
                input_tokens=tokens.prompt_tokens,
                output_tokens=max(tokens.completion_tokens, (usage.get("total_tokens") or 0) - tokens.prompt_tokens),
                thinking_tokens=tokens.reasoning_tokens,
                cache_read_tokens=tokens.cached_prompt_tokens,
                cache_write_tokens=tokens.cache_creation_tokens,
            )
        )
    original(llm, usage)


@around(BaseLLM, "_emit_call_completed_event")
def _note_reason(original: Any, *args: Any, **kwargs: Any) -> None:
    if reason := kwargs.get("finish_reason"):
        _reasons.get([]).append(str(reason))
    original(*args, **kwargs)


@around(OpenAICompletion, "_convert_tools_for_interference")
def _keep_non_strict(original: Any, llm: Any, tools: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [tool if tool.get("function", {}).get("strict") is False else original(llm, [tool])[0] for tool in tools]


@hook(Agent, "_check_execution_error")
def _check_error(steps: Steps, original: Any, agent: Any, error: Exception, task: Any) -> None:
    """End the turn after a model's error, so that a later one goes on. CrewAI would start over, tools and all."""
    if steps.model_failed or MISSHAPEN in getattr(error, "__notes__", ()):
        raise error
    original(agent, error, task)
