"""Makes a step of each model request of an agent, and makes the workspace's model for it."""

import functools
import json
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import Any

from pydantic_ai.exceptions import ModelHTTPError
from pydantic_ai.messages import (
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelRequest,
    ModelResponse,
    ToolCallPart,
    UserPromptPart,
)
from pydantic_ai.models import CompletedStreamedResponse, Model, ModelRequestParameters, StreamedResponse
from pydantic_ai.models.fallback import FallbackModel
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.models.openai import OpenAIChatModel, OpenAIResponsesModel
from pydantic_ai.models.wrapper import WrapperModel
from pydantic_ai.settings import ModelSettings, merge_model_settings

from molecule_runtime.adapters.frameworks import replies
from molecule_runtime.adapters.frameworks.loops import framework_loop, on_this_loop, run_on
from molecule_runtime.adapters.frameworks.sdks import calls
from molecule_runtime.adapters.frameworks.sdks.gateways import lacks_responses
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models import providers
from molecule_runtime.models.library import connections, messages, text_of
from molecule_runtime.models.library.settings import settings_for
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.request.options import request_fields
from molecule_runtime.models.response.faults import explain, unreadable
from molecule_runtime.spec import AgentSpec


class WorkspaceModel(WrapperModel):
    def __init__(self, spec: AgentSpec, endpoint: Endpoint) -> None:
        self.endpoint, self.fields = endpoint, request_fields(spec, endpoint)
        super().__init__(_connected(endpoint, json.dumps(self.fields)))


@functools.cache
def _connected(endpoint: Endpoint, fields: str) -> Model:
    """Connect once for the process, on whose framework loop the model is called."""
    providers.require_sdk(endpoint)
    return connections.connect(endpoint, json.loads(fields), os.environ, AsyncExitStack(), shared=True)


class DurableModel(WrapperModel):
    def __init__(self, model: Model, steps: Steps, lane: str, *, aside: bool) -> None:
        super().__init__(model)
        self.steps, self.lane, self.aside = steps, lane, aside

    async def request(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
    ) -> ModelResponse:
        async def ask(nudge: str) -> Reply:
            return await self._ask(_nudged(messages, nudge), model_settings, model_request_parameters)

        await calls.record_refusals(self.steps, _told(messages[-1]))
        work = self.steps.call_model(self.lane, _prompt(messages), on_this_loop(ask), name=self.model_name)
        reply = await self.steps.on_kernel_loop(work)
        [response] = ModelMessagesTypeAdapter.validate_json(json.dumps([reply.native["response"]]))
        assert isinstance(response, ModelResponse)
        for part, call in zip(response.tool_calls, reply.calls, strict=True):
            part.tool_call_id = call.id  # the kernel may have changed it
        return response

    @asynccontextmanager
    async def request_stream(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
        run_context: Any = None,
    ) -> AsyncIterator[StreamedResponse]:
        """Give the reply in one piece: no part is acted on before it is stored."""
        response = await self.request(messages, model_settings, model_request_parameters)
        yield CompletedStreamedResponse(response, model_request_parameters=model_request_parameters, replay_events=True)

    async def _ask(
        self, history: list[ModelMessage], settings: ModelSettings | None, parameters: ModelRequestParameters
    ) -> Reply:
        if not isinstance(model := _innermost(self.wrapped), WorkspaceModel):
            return await self._ask_own(model, history, settings, parameters)
        with_tools = bool(parameters.function_tools or parameters.output_tools)
        settings = merge_model_settings(settings_for(model.endpoint, model.fields, with_tools=with_tools), settings)
        try:
            return await run_on(framework_loop(), self._reply(history, settings, parameters, streams=True))
        except ValueError as error:
            raise unreadable(error, model.endpoint) from None
        except Exception as error:  # as a fault it is tried again, which this client does not do by itself
            raise explain(error, model.endpoint) or error from None

    async def _ask_own(self, model: Model, *request: Any) -> Reply:
        try:
            return await self._reply(*request, streams=_streams(model))
        except ModelHTTPError as error:
            if not (
                type(model) is OpenAIResponsesModel and model.provider and lacks_responses(error, model.model_name)
            ):
                raise
            chat = OpenAIChatModel(model.model_name, provider=model.provider, settings=model.settings)
        return await DurableModel(chat, self.steps, self.lane, aside=self.aside)._reply(*request, streams=True)

    async def _reply(self, *request: Any, streams: bool) -> Reply:
        if streams:
            async with self.wrapped.request_stream(*request) as stream:
                async for event in stream:
                    self.steps.output("" if self.aside else text_of(event))
            response = stream.get()
        else:
            response = await self.wrapped.request(*request)
        [stored] = json.loads(ModelMessagesTypeAdapter.dump_json([response]))
        native: dict[str, Any] = {"response": {name: value for name, value in stored.items() if value is not None}}
        native |= {replies.REASON: _stop_reason(response), "aside": self.aside}
        made = Reply(model=f"{response.provider_name or self.system}:{self.model_name}")
        return messages.reply_of(response, made).model_copy(update={"native": native})


def _innermost(model: Model) -> Model:
    wraps = isinstance(model, WrapperModel) and not isinstance(model, WorkspaceModel)
    return _innermost(model.wrapped) if wraps else model  # type: ignore[attr-defined]


def _streams(model: Model) -> bool:
    """Tell whether a model is known to stream, and to behave the same if it does."""
    return type(model).__module__.startswith("pydantic_ai.") and not isinstance(model, FallbackModel | FunctionModel)


def _stop_reason(response: ModelResponse) -> str | None:
    details = response.provider_details or {}
    if response.state == "suspended":  # Pydantic AI goes on with it
        return None
    if details.get("refusal"):
        return "refusal"
    if response.finish_reason in ("length", "content_filter", "stop", "tool_call"):
        return response.finish_reason
    return details.get("finish_reason") or ("" if response.provider_name in ("openai", "anthropic") else None)


def _nudged(history: list[ModelMessage], nudge: str) -> list[ModelMessage]:
    *earlier, last = history
    if not (nudge and isinstance(last, ModelRequest)):
        return history
    return [*earlier, replace(last, parts=[*last.parts, UserPromptPart(nudge)])]


def _told(message: ModelMessage) -> dict[str, str]:
    """Return what the model is told of its calls, by their ids."""
    told: dict[str, str] = {}
    for part in message.parts:
        if part.part_kind == "tool-return":
            told[part.tool_call_id] = part.model_response_str()
        elif part.part_kind == "retry-prompt":
            told[part.tool_call_id] = part.model_response()
    return told


def _prompt(history: list[ModelMessage]) -> list[Any]:
    """List what tells this request from others that are made at the same time."""
    parts = [part for message in history for part in message.parts]
    said = [part.content for part in parts if part.part_kind in ("system-prompt", "user-prompt")]
    ids = [part.tool_call_id for part in parts if isinstance(part, ToolCallPart)]
    return [len(history), getattr(history[-1], "instructions", None), said, ids]
