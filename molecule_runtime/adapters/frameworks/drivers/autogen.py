"""Drives an AutoGen agent or team. A resumed turn runs it from the top, and the journal answers what is done."""

import functools
import json
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from anthropic.resources.messages import AsyncMessages
from autogen_agentchat.agents import AssistantAgent
from autogen_agentchat.base import ChatAgent, Team
from autogen_agentchat.tools._task_runner_tool import TaskRunnerTool
from autogen_core import FunctionCall, MessageHandlerContext
from autogen_core.code_executor import CodeExecutor, CodeResult
from autogen_core.models import (
    AssistantMessage,
    ChatCompletionClient,
    CreateResult,
    FunctionExecutionResult,
    FunctionExecutionResultMessage,
    RequestUsage,
    UserMessage,
)
from autogen_core.tools import BaseTool
from autogen_ext.models.anthropic import AnthropicChatCompletionClient, _anthropic_client
from autogen_ext.models.openai import OpenAIChatCompletionClient, _openai_client
from pydantic import BaseModel

from molecule_runtime.adapters.frameworks import history, replies
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.loops import framework_loop, run_on
from molecule_runtime.adapters.frameworks.patching import around, hook
from molecule_runtime.adapters.frameworks.steps import UNLIMITED, Steps, active, as_json
from molecule_runtime.kernel import Failure, Stop
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Reply, Usage
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.text import cut

T = TypeVar("T")
LONGEST_OUTPUT = 15_000  # characters, so that even escaped as JSON the kernel does not cut it
# AutoGen refuses a model that it has never heard of, unless it is told this.
ABILITIES = dict.fromkeys(("vision", "function_calling", "json_output", "structured_output"), True)
_reasons: ContextVar[list[str]] = ContextVar("reasons")


async def answer(steps: Steps, entrypoint: Entrypoint | None) -> str:
    offers = steps.offers(_client, PlatformTool)
    if entrypoint:
        subject = await entrypoint.build((ChatAgent, Team), offers, stateful=True)
    else:
        subject = AssistantAgent(
            "assistant",
            offers["model"](),
            tools=offers["tools"](),
            system_message=offers["system_prompt"](),
            model_client_stream=True,
            max_tool_iterations=UNLIMITED,
        )
    if isinstance(subject, AssistantAgent):
        *earlier, last = history.messages(steps.run)
        for message in earlier:
            await subject.model_context.add_message(_message(message, subject.name))
        task = last["content"]
    else:
        task = history.as_text(steps.run)
    result = await subject.run(task=task, output_task_messages=False)
    # A team often ends on a bare signal to stop, which is no answer.
    said = [message.to_text() for message in result.messages if hasattr(message, "to_model_text")]
    texts = [text.strip().removesuffix("TERMINATE").strip() for text in said]
    return next(filter(None, reversed(texts)), "")


@functools.cache
def _client(endpoint: Endpoint) -> Any:
    place = {"model": endpoint.name, "base_url": endpoint.base_url, "api_key": endpoint.api_key}
    info = ABILITIES | {"family": "unknown"}
    if endpoint.protocol is Protocol.CHAT:
        return OpenAIChatCompletionClient(**place, model_info=info)
    return AnthropicChatCompletionClient(**place, model_info=info)


def _message(message: dict[str, Any], name: str) -> Any:
    content = message["content"]
    if message["role"] == "user":
        return UserMessage(content=content, source="user")
    if message["role"] == "tool":
        result = FunctionExecutionResult(content=content, call_id=message["tool_call_id"], name=message["name"])
        return FunctionExecutionResultMessage(content=[result])
    calls = [FunctionCall(id=call["id"], **call["function"]) for call in message.get("tool_calls", ())]
    return AssistantMessage(content=calls or content, source=name)


class PlatformTool(BaseTool[BaseModel, str]):
    """One of the workspace's or the platform's tools, which the hooks hand to the kernel."""

    def __init__(self, tool: Tool) -> None:
        super().__init__(BaseModel, str, tool.name, tool.description)
        self.parameters = tool.parameters

    @property
    def schema(self) -> Any:
        return {"name": self.name, "description": self.description, "parameters": self.parameters}

    async def run(self, args: BaseModel, cancellation_token: Any) -> str:
        raise RuntimeError(f"{self.name} works only when an AssistantAgent calls it, within its turn.")


@around(AsyncMessages, "create")
def _sample(original: Any, *args: Any, **kwargs: Any) -> Any:
    """Move the sampling options into the body: AutoGen always passes them, and Anthropic's client takes none."""
    sampling = {name: kwargs.pop(name) for name in ("temperature", "top_p", "top_k") if name in kwargs}
    if sampling.get("temperature") == 1:
        del sampling["temperature"]
    return original(*args, **kwargs | {"extra_body": sampling | (kwargs.get("extra_body") or {})})


@around(_anthropic_client, "normalize_stop_reason")
@around(_openai_client, "normalize_stop_reason")
def _note_reason(original: Any, reason: str | None) -> Any:
    """Note the provider's reason for stopping: AutoGen calls both a broken reply and some finished ones "unknown"."""
    _reasons.get([]).append(reason or "")
    return original(reason)


@hook(ChatCompletionClient, "create", overrides=True)
async def _create(steps: Steps, original: Any, client: Any, messages: Sequence[Any], **kwargs: Any) -> CreateResult:
    return await _call_model(steps, client, messages, lambda nudged: original(client, nudged, **kwargs))


@hook(ChatCompletionClient, "create_stream", overrides=True)
async def _stream(
    steps: Steps, original: Any, client: Any, messages: Sequence[Any], **kwargs: Any
) -> AsyncIterator[Any]:
    async def create(nudged: list[Any]) -> Any:
        usage = {"include_usage": True} if isinstance(client, OpenAIChatCompletionClient) else {}
        async for piece in original(client, nudged, **usage | kwargs):
            steps.output(piece if isinstance(piece, str) else "")
        return piece

    yield await _call_model(steps, client, messages, create)


async def _call_model(
    steps: Steps, client: Any, messages: Sequence[Any], create: Callable[[list[Any]], Coroutine[Any, Any, Any]]
) -> CreateResult:
    async def ask(nudge: str) -> Reply:
        nudges = [UserMessage(content=nudge, source="user")] if nudge else []
        _reasons.set(reasons := list[str]())
        made = await run_on(framework_loop(), create([*messages, *nudges]))
        calls = [] if isinstance(made.content, str) else [Call(**vars(call)) for call in made.content]
        return Reply(
            text=(made.thought or "") if calls else made.content or "",
            calls=calls,
            model=_name(client),
            usage=Usage(input_tokens=made.usage.prompt_tokens, output_tokens=made.usage.completion_tokens),
            native={"finish_reason": made.finish_reason, replies.REASON: reasons[-1] if reasons else None},
        )

    reply = await _on_kernel_loop(steps, steps.call_model(_lane(), [str(message.content) for message in messages], ask))
    return CreateResult(
        finish_reason=reply.native["finish_reason"],
        content=[FunctionCall(**call.model_dump()) for call in reply.calls] or reply.text,
        thought=(reply.text or None) if reply.calls else None,
        usage=RequestUsage(prompt_tokens=reply.usage.input_tokens, completion_tokens=reply.usage.output_tokens),
        cached=False,
    )


def _name(client: Any) -> str:
    name = getattr(client, "_create_args", {}).get("model")
    return f"{'anthropic' if isinstance(client, AnthropicChatCompletionClient) else 'openai'}:{name}" if name else ""


@hook(AssistantAgent, "_execute_tool_call")
async def _execute(steps: Steps, original: Any, *, tool_call: Any, workbench: Any, **kwargs: Any) -> tuple[Any, Any]:
    call = Call(**vars(tool_call))
    tool = next((t for each in workbench for t in getattr(each, "_tools", None) or () if t.name == call.name), None)

    async def invoke(_: str) -> str:
        _, done = await run_on(framework_loop(), original(tool_call=tool_call, workbench=workbench, **kwargs))
        if done.is_error:
            raise Failure(done.content)
        return str(done.content)

    if isinstance(tool, PlatformTool):
        work = steps.call_tool(call)
    else:  # an agent or a team that is used as a tool has durable steps of its own
        work = steps.call_own_tool(call, "", invoke, idempotent=isinstance(tool, TaskRunnerTool))
    try:
        result = await steps.on_kernel_loop(work)
        content, failed = result.content, result.status != "ok"
    except Stop as stop:  # raised, it would leave the agent waiting for ever; its next step stops it
        content, failed = str(stop), True
    return tool_call, FunctionExecutionResult(content=content, call_id=call.id, name=call.name, is_error=failed)


@hook(CodeExecutor, "execute_code_blocks", overrides=True)
async def _run_code(steps: Steps, original: Any, executor: Any, code_blocks: Any, *args: Any, **kwargs: Any) -> Any:
    async def invoke(_: str) -> dict[str, Any]:
        active.set(None)  # an executor that calls another is still one step
        done = await run_on(framework_loop(), original(executor, code_blocks, *args, **kwargs))
        return {"exit_code": done.exit_code, "output": cut(done.output, LONGEST_OUTPUT)}

    call = Call(id="", name="execute_code", arguments=as_json({"blocks": [vars(block) for block in code_blocks]}))
    result = await _on_kernel_loop(steps, steps.call_own_tool(call, _lane(), invoke))
    return CodeResult(**json.loads(result.content)) if result.status == "ok" else CodeResult(1, result.content)


def _lane() -> str:
    """Name the agent of a team that is speaking, without the team's random id."""
    with suppress(RuntimeError):
        return str(MessageHandlerContext.agent_id().type.rpartition("_")[0])
    return ""


async def _on_kernel_loop(steps: Steps, work: Coroutine[Any, Any, T]) -> T:
    try:
        return await steps.on_kernel_loop(work)
    except Stop as stop:  # a team ends on an ordinary exception, and hangs on any other
        raise RuntimeError(f"The turn is ending: {stop}") from None
