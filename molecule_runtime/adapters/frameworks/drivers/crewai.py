"""Drives a CrewAI agent or crew. A resumed turn runs it from the top, and the journal answers what is done."""

import functools
import importlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from crewai import LLM, Agent, BaseLLM, Crew
from crewai.agents.agent_executor import AgentExecutor
from crewai.events.event_listener import event_listener
from crewai.hooks.dispatch import HookAborted
from crewai.llms.providers.openai.completion import OpenAICompletion
from crewai.tools import BaseTool
from crewai.tools.agent_tools.base_agent_tools import BaseAgentTool
from crewai.tools.structured_tool import CrewStructuredTool
from crewai.types.usage_metrics import UsageMetrics
from crewai.utilities.agent_utils import extract_tool_call_info, is_tool_call_list
from crewai.utilities.pydantic_schema_utils import create_model_from_schema
from crewai.utilities.string_utils import sanitize_tool_name
from pydantic import BaseModel

from molecule_runtime.adapters.frameworks import history, replies
from molecule_runtime.adapters.frameworks.drivers import crewai_gemini
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.patching import around, hook, hook_pair
from molecule_runtime.adapters.frameworks.steps import UNLIMITED, Steps, as_json
from molecule_runtime.kernel import Failure, Stop
from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Reply, Result, Usage
from molecule_runtime.models import catalogue, providers
from molecule_runtime.models.fallback import reachable
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.models.request.options import Options
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import json_object
from molecule_runtime.tools.threads import on_own_thread

_spent: ContextVar[list[Usage]] = ContextVar("spent")
_reasons: ContextVar[list[str]] = ContextVar("reasons")

# CrewAI imports these at its first model call, which would cost every new runner a second.
for _late in ("crewai.llms.providers.anthropic.completion", "httpcore", "openai.resources.chat"):
    importlib.import_module(_late)
event_listener.formatter.verbose = False  # until a crew asks for it
logging.getLogger("crewai.llms.base_llm").setLevel(logging.ERROR)  # it warns at every step that it estimates tokens


async def answer(steps: Steps, entrypoint: Entrypoint | None) -> str:
    offers = steps.offers(functools.partial(_client, steps.run.spec), _tool)
    offers["system_prompt"] = lambda: steps.system_prompt  # CrewAI takes no None
    if entrypoint:
        subject = await entrypoint.build((Crew, Agent), offers, stateful=True)
    else:
        spec = steps.run.spec
        subject = Agent(
            role=spec.role or spec.name,
            goal=spec.description or "Do what you are asked.",
            backstory=steps.system_prompt,
            llm=offers["model"](),
            tools=offers["tools"](),
            max_iter=UNLIMITED,
        )
    if isinstance(subject, Agent):
        return str((await on_own_thread(lambda: subject.kickoff(history.messages(steps.run)))).raw)
    return str((await on_own_thread(lambda: subject.kickoff(_inputs(steps, subject)))).raw)


def _client(spec: AgentSpec, endpoint: Endpoint) -> Any:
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
    if (client := clients.get(endpoint.protocol) or clients.get(endpoint.provider)) is None:
        raise Mendable(f"CrewAI cannot call {endpoint.model}. Make its LLM for it in an entrypoint.")
    window = Options.of(spec).context_window or catalogue.window(endpoint.model, endpoint.vendor)
    return LLM(model=endpoint.name, context_window_size=window, **client)


def _tool(tool: Tool) -> Any:
    return PlatformTool(name=tool.name, description=tool.description, args_schema=_schema(tool.parameters))


def _schema(parameters: dict[str, Any]) -> Any:
    """Make the schema for the prompt of a model that cannot call tools natively. Any other gets ours as it is."""
    with suppress(Exception):
        return create_model_from_schema(parameters)
    return create_model_from_schema({"type": "object", "properties": {}})


def _inputs(steps: Steps, crew: Any) -> dict[str, Any]:
    """Fill a crew's `{task}` with the task, and other keys from a JSON object. With none, its first task gets ours."""
    inputs = {"task": history.as_text(steps.run)} | (json_object(steps.run.task) or {})
    missing = sorted(crew.fetch_inputs() - set(inputs))
    if len(missing) == 1 and "task" not in crew.fetch_inputs() and len(inputs) == 1:
        return {missing[0]: inputs["task"]}
    if missing:
        raise Failure(f"This crew needs the inputs {', '.join(missing)}: send them as a JSON object.")
    if not crew.fetch_inputs() and crew.tasks:
        crew.tasks[0].description += "\n\n{task}"
    return inputs


class PlatformTool(BaseTool):
    """One of the workspace's or the platform's tools, which the hooks hand to the kernel."""

    def _run(self, **arguments: Any) -> str:
        raise RuntimeError(f"{self.name} works only when an agent calls it, within the turn that it was given to.")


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
            nudged = crewai_gemini.signed(nudged, steps.run.entries)
        reply = _reply(await original(llm, nudged, tools, *args, **kwargs), names)
        reply.native[replies.REASON] = reasons[-1] if reasons else None
        return reply.model_copy(update={"model": f"{llm.provider}:{llm.model}", "usage": sum(spent, Usage())})

    task, agent, shape = (kwargs.get(name) for name in ("from_task", "from_agent", "response_model"))
    lane = as_json([getattr(task, "key", ""), getattr(agent, "key", ""), getattr(shape, "__name__", "")])
    with _aborting():
        reply = await steps.call_model(lane, [message.get("content") for message in said], ask)
    if reply.calls:
        return [{"id": c.id, "type": "function", "function": c.model_dump(exclude={"id"})} for c in reply.calls]
    return shape.model_validate_json(reply.text) if shape and reply.native.get("shaped") else reply.text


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
        calls = [call.model_copy(update={"name": names.get(call.name, call.name)}) for call in map(_read_call, said)]
        return Reply(calls=calls, native=crewai_gemini.signatures_of(said))
    return Reply(text=str(said or ""))


def _read_call(tool_call: Any) -> Call:
    call_id, name, arguments = extract_tool_call_info(tool_call)
    return Call(id=call_id, name=name, arguments=arguments if isinstance(arguments, str) else as_json(arguments))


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
    if steps.model_failed:
        raise error
    original(agent, error, task)


@hook(AgentExecutor, "_execute_single_native_tool_call")
def _execute(steps: Steps, original: Any, executor: Any, tool_call: Any) -> dict[str, Any]:
    call = _read_call(tool_call)
    tool = executor._tool_name_mapping.get(call.name)
    live: list[dict[str, Any]] = []

    def invoke() -> Any:
        live.append(original(executor, tool_call))
        if live[0].get("tool_failure"):
            raise Failure(live[0]["result"])
        return live[0]["result"]

    try:
        result = _call_tool(steps, tool, call, invoke)
    except HookAborted as aborted:  # raised, it would keep the reply's other calls from starting; the next step stops
        result = Result(id=call.id, name=call.name, content=aborted.reason, status="error")
    if live:
        return live[0]
    return {
        "call_id": call.id,
        "func_name": call.name,
        "result": result.content,
        "tool_args": call.parsed,
        "from_cache": False,
        "original_tool": tool if result.status == "ok" else None,  # or a failure could become the final answer
    }


@hook(CrewStructuredTool, "invoke")
def _invoke(steps: Steps, original: Any, tool: Any, input: Any, *args: Any, **kwargs: Any) -> str:
    """Make a step of a tool call that a model asked for in plain text."""
    arguments = input if isinstance(input, str) else as_json(input)
    call = Call(id="", name=sanitize_tool_name(tool.name), arguments=arguments)
    return _call_tool(steps, tool._original_tool, call, lambda: original(tool, input, *args, **kwargs)).content


def _call_tool(steps: Steps, tool: Any, call: Call, invoke: Callable[[], Any]) -> Result:
    with _aborting():
        if isinstance(tool, PlatformTool):
            return steps.block_on(steps.call_tool(call.model_copy(update={"name": tool.name})))
        # Handing work to a coworker only runs another agent, whose own steps are durable.
        again = isinstance(tool, BaseAgentTool)
        return steps.block_on(steps.call_own_tool(call, "", lambda _: on_own_thread(invoke), idempotent=again))


@contextmanager
def _aborting() -> Iterator[None]:
    try:
        yield
    except Stop as stop:  # as the one exception that CrewAI neither retries nor loses in a thread
        raise HookAborted(str(stop)) from None
