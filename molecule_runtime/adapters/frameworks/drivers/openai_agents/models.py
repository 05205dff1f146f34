"""Calls one of the SDK's models for a reply, and makes the workspace's model for it."""

import functools
import json
import os
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import openai
from agents import FunctionTool, Model, ModelBehaviorError, OpenAIChatCompletionsModel, OpenAIResponsesModel
from agents.models.chatcmpl_stream_handler import ChatCmplStreamHandler

from molecule_runtime.adapters.frameworks import replies
from molecule_runtime.adapters.frameworks.drivers.openai_agents import items
from molecule_runtime.adapters.frameworks.loops import framework_loop, run_on
from molecule_runtime.adapters.frameworks.patching import around
from molecule_runtime.adapters.frameworks.sdks.gateways import lacks_responses
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models import providers
from molecule_runtime.models.calling.http import sdk_arguments
from molecule_runtime.models.library.settings import TOOL_FIELDS
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.models.request.options import request_fields
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import explain, fault
from molecule_runtime.models.session import connect

Request = dict[str, Any]  # the arguments of `Model.get_response`
Output = Callable[[str], None]
PARAMETERS = ("system_instructions", "input", "model_settings", "tools", "output_schema", "handoffs", "tracing")
# What `replies.check_stop` takes for the ways in which our own model layer says that a reply has not finished.
REASONS = {stop_reasons.CUT_OFF: "length", stop_reasons.UNFINISHED: "error", stop_reasons.REFUSED: "refusal"}
_reasons: ContextVar[list[str]] = ContextVar("reasons")


class WorkspaceModel(Model):
    """Speaks OpenAI's two protocols by the SDK's own models, and any other by our model layer."""

    def __init__(self, steps: Steps, endpoint: Endpoint) -> None:
        self.run, self.endpoint, self.model = steps.run, endpoint, endpoint.name

    async def get_response(self, *args: Any, **kwargs: Any) -> Any:
        raise Failure("The workspace's model works only within the turn that it was given to.")

    stream_response = get_response

    async def ask(self, request: Request, output: Output) -> Reply:
        hosted = [tool.name for tool in request["tools"] if not isinstance(tool, FunctionTool)]
        if not (endpoint := self.endpoint.for_protocols([Protocol.RESPONSES]) if hosted else self.endpoint):
            raise Mendable(f"The tool {hosted[0]} needs OpenAI's Responses, which {self.endpoint.model} lacks.")
        fields = request_fields(self.run.spec, endpoint)
        if endpoint.protocol not in (Protocol.CHAT, Protocol.RESPONSES):
            return await self._ask_ours(request, fields, output)
        if not (request["tools"] or request["handoffs"]):
            fields = {name: value for name, value in fields.items() if name not in TOOL_FIELDS}
        settings = request["model_settings"]
        settings = replace(settings, extra_body=fields | dict(settings.extra_body or {}) or None)
        if (
            endpoint.protocol is Protocol.RESPONSES
            and settings.store is None
            and not request.get("previous_response_id")
        ):
            reasoning = ["reasoning.encrypted_content"] if providers.may_reason(endpoint.name) else []
            settings = replace(settings, store=False, response_include=[*(settings.response_include or ()), *reasoning])
        try:
            return await _stream(_native(endpoint), request | {"model_settings": settings}, output)
        except Exception as error:  # as a fault it is tried again, which this client does not do by itself
            raise explain(error, endpoint) or error from None

    async def _ask_ours(self, request: Request, fields: dict[str, Any], output: Output) -> Reply:
        system, schema, settings = (
            request["system_instructions"] or "",
            request["output_schema"],
            request["model_settings"],
        )
        if schema and not schema.is_plain_text():
            wanted = json.dumps(schema.json_schema())
            system += f"\n\nGive your final answer as JSON alone, with no code fence, by this schema: {wanted}"
        offered = [(tool.name, tool.description, tool.params_json_schema) for tool in request["tools"]]
        offered += [(each.tool_name, each.tool_description, each.input_json_schema) for each in request["handoffs"]]
        stored = {entry.calls[0].id: entry for entry in self.run.entries if isinstance(entry, Reply) and entry.calls}
        prompt = Prompt(system, items.to_messages(request["input"], stored), [Tool(*each, _unused) for each in offered])
        own = {
            name: value
            for name in ("max_tokens", "temperature", "top_p")
            if (value := getattr(settings, name)) is not None
        }
        async with aclosing(connect(self.endpoint, fields | own, os.environ)) as client:
            reply = await client.ask(prompt, output)
        return reply.model_copy(
            update={"native": reply.native | {replies.REASON: REASONS.get(reply.native.get("stop", ""))}}
        )


async def _unused(arguments: dict[str, Any]) -> None:
    """The SDK runs the tools that the model is offered."""


@functools.cache
def _native(endpoint: Endpoint) -> Any:
    """Connect once for the process, on whose framework loop the model is called."""
    client = openai.AsyncOpenAI(**sdk_arguments(openai, endpoint, os.environ))
    return (OpenAIChatCompletionsModel if endpoint.protocol is Protocol.CHAT else OpenAIResponsesModel)(
        endpoint.name, client
    )


def streams(model: Any) -> bool:
    """Tell whether a model is known to stream, and to behave the same if it does."""
    return bool(type(model).get_response.__module__.startswith("agents."))


async def ask(model: Any, request: Request, output: Output, *, streams: bool) -> Reply:
    if isinstance(model, WorkspaceModel):
        return await run_on(framework_loop(), model.ask(request, output))
    if streams:
        try:
            return await _stream(model, request, output)
        except openai.APIStatusError as error:
            stateless = not (request.get("previous_response_id") or request.get("conversation_id"))
            if not (type(model) is OpenAIResponsesModel and stateless and lacks_responses(error, model.model)):
                raise
        return await _stream(OpenAIChatCompletionsModel(model.model, model._get_client()), request, output)
    response = await model.get_response(**request)
    return items.reply_of(response.output, response.usage, response.response_id).model_copy(
        update={"model": _name(model)}
    )


async def _stream(model: Any, request: Request, output: Output) -> Reply:
    if request["model_settings"].include_usage is None:  # by default only OpenAI's own server is asked for it
        request = request | {"model_settings": replace(request["model_settings"], include_usage=True)}
    _reasons.set(reasons := list[str]())
    response = None
    try:
        async for event in model.stream_response(**request):
            output(event.delta if event.type == "response.output_text.delta" else "")
            if event.type in ("response.completed", "response.incomplete"):
                response = event.response
            elif event.type in ("error", "response.failed"):
                body = getattr(event, "response", event).model_dump(warnings=False)
                raise fault(Endpoint("", "", str(model.model)), 200, body, {})
    except ModelBehaviorError:  # for a reply that has not finished, which its reason tells too
        if response is None and (not reasons or reasons[-1] in stop_reasons.FINISHED):
            raise
    if response is None:
        return Reply(model=_name(model), native={replies.REASON: reasons[-1] if reasons else "", "output": []})
    reply = items.reply_of(response.output, response.usage, response.id)
    reason = reasons[-1] if reasons else getattr(response.incomplete_details, "reason", None) or response.status
    return reply.model_copy(update={"model": _name(model), "native": reply.native | {replies.REASON: reason}})


def _name(model: Any) -> str:
    """Name a model as provider:name. LiteLLM has provider/name."""
    if not isinstance(name := getattr(model, "model", None), str):
        return ""
    plain = isinstance(model, OpenAIChatCompletionsModel | OpenAIResponsesModel) or "/" not in name
    return f"openai:{name}" if plain else name.replace("/", ":", 1)


@around(ChatCmplStreamHandler, "handle_stream")
def _note_reason(original: Any, response: Any, stream: Any, *args: Any, **kwargs: Any) -> Any:
    """Note why a chat completion stopped: the SDK calls one completed that was cut off, or that broke."""
    reasons = _reasons.get([])

    async def noting() -> AsyncIterator[Any]:
        reasons.append("")
        async for chunk in stream:
            reasons.extend(choice.finish_reason for choice in chunk.choices or () if choice.finish_reason)
            yield chunk

    return original(response, noting(), *args, **kwargs)
