"""Holds OpenAI's client for each of its protocols, adapted to servers that are not OpenAI's."""

from typing import Any

import openai
from openai._base_client import get_platform
from openai.types.chat import ChatCompletionChunk

from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.request.conversation import AssistantMessage, wire_id
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response.chat_chunks import ChunkNormalizer, restore_reasoning
from molecule_runtime.models.response.faults import fault

PLATFORM = get_platform()


class Sdk(openai.AsyncOpenAI):
    """Each subclass makes one request at a time, between `begin` and `finish`.

    `finish` returns the reply with what the library missed of it, and why it stopped.
    """

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._platform = PLATFORM  # or each client would start a thread to find it out


class ChatSdk(Sdk):
    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.chat.completions.create = self._create  # type: ignore[method-assign, assignment]

    def begin(self, prompt: Prompt, endpoint: Endpoint) -> None:
        replies = [message.reply for message in prompt.messages if isinstance(message, AssistantMessage)]
        own = [reply for reply in replies if reply.calls and reply.model == endpoint.model]
        self._natives = {wire_id(reply.calls[0].id, endpoint.vendor): reply.native for reply in own}
        self._chunks = ChunkNormalizer()

    def finish(self, reply: Reply) -> tuple[Reply, str]:
        native = reply.native | (self._chunks.reasoning if reply.calls else {})
        return reply.model_copy(update={"usage": self._chunks.usage, "native": native}), self._chunks.stop

    async def _create(self, *, extra_headers: Any, extra_body: Any, timeout: Any, **fields: Any) -> Any:
        """Send by the client's plain `post`: its typed method walks and copies the whole conversation at every step."""
        body = {name: value for name, value in fields.items() if not isinstance(value, openai.Omit | openai.NotGiven)}
        for message in body["messages"]:
            if calls := message.get("tool_calls"):
                restore_reasoning(message, self._natives.get(calls[0]["id"], {}))
        return await self.post(
            "/chat/completions",
            body=body | (extra_body or {}),
            options={"headers": extra_headers},
            cast_to=object,
            stream=True,
            stream_cls=openai.AsyncStream[ChatCompletionChunk],
        )

    def _process_response_data(self, *, data: Any, cast_to: Any, response: Any) -> Any:
        return super()._process_response_data(data=self._chunks.normalize(data), cast_to=cast_to, response=response)


class ResponsesSdk(Sdk):
    def begin(self, prompt: Prompt, endpoint: Endpoint) -> None:
        self._endpoint, self._stop = endpoint, ""

    def finish(self, reply: Reply) -> tuple[Reply, str]:
        # llama.cpp calls a reply completed that its limit has cut off.
        cut_off = self._stop == "completed" and 0 < self._limit <= reply.usage.output_tokens
        return reply, "max_output_tokens" if cut_off else self._stop

    async def _prepare_options(self, options: Any) -> Any:
        self._limit = (options.extra_json or {}).get("max_output_tokens") or 0
        for item in options.json_data["input"]:
            if item.get("role") == "assistant":
                item.setdefault("type", "message")  # optional at OpenAI, and required by llama.cpp
        return await super()._prepare_options(options)

    def _process_response_data(self, *, data: Any, cast_to: Any, response: Any) -> Any:
        match data:
            case {"type": "error" | "response.failed"}:
                raise fault(self._endpoint, 200, data.get("response", data), {})
            case {"type": "response.completed" | "response.incomplete", "response": ended}:
                self._stop = (ended.get("incomplete_details") or {}).get("reason") or ended.get("status") or ""
            case {"item": {"type": "function_call", "call_id": call_id} as item} if not item.get("id"):
                item["id"] = call_id  # by which llama.cpp's deltas name the call
        return super()._process_response_data(data=data, cast_to=cast_to, response=response)
