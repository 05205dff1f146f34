"""OpenAI's chat completions."""

import json
from collections.abc import Iterator, Sequence

from molecule_runtime.adapters.cli.dialects.base import Dialect, Json, ToolResult, text_of
from molecule_runtime.kernel.transcript import Call, Reply
from molecule_runtime.models.request.conversation import (
    NO_TEXT,
    AssistantMessage,
    UserMessage,
    chat_call,
    result_text,
    wire_id,
)
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response.chat_chunks import ChunkNormalizer, restore_reasoning

THINKING = ("reasoning_content", "reasoning")


class _Reader:
    def __init__(self) -> None:
        self.chunks = ChunkNormalizer()
        self.deltas: list[Json] = []

    @property
    def stop(self) -> str:
        return self.chunks.stop

    def feed(self, event: Json) -> str:
        deltas = [choice["delta"] for choice in self.chunks.normalize(event)["choices"]]
        self.deltas += deltas
        return _joined(deltas, "content")

    def reply(self) -> Reply:
        calls: dict[int, Call] = {}
        for piece in (piece for delta in self.deltas for piece in delta["tool_calls"]):
            call = calls.setdefault(piece["index"], Call(id=piece.get("id") or "", name="", arguments=""))
            function = piece.get("function") or {}
            call.name = function.get("name") or call.name
            call.arguments += function.get("arguments") or ""
        native: Json = {name: _joined(self.deltas, name) for name in THINKING} | self.chunks.reasoning
        return Reply(
            text=_joined(self.deltas, "content"),
            calls=[call.model_copy(update={"arguments": call.arguments or "{}"}) for call in calls.values()],
            usage=self.chunks.usage,
            native={key: value for key, value in native.items() if value and calls},
        )


class ChatCompletions(Dialect):
    path = "/chat/completions"
    reader = _Reader

    def stream(self, events: Sequence[Json]) -> str:
        return "".join(f"data: {data}\n\n" for data in [*map(json.dumps, events), "[DONE]"])

    def add_system_prompt(self, body: Json, prompt: str) -> Json:
        """Join the prompt to the program's own, since many local models take one system message only."""
        system, *rest = body["messages"]
        return body | {"messages": [system | {"content": f"{text_of(system['content'])}\n\n{prompt}"}, *rest]}

    def tool_results(self, item: Json) -> list[ToolResult]:
        return [ToolResult(item["tool_call_id"], text_of(item["content"]))] if item["role"] == "tool" else []

    def items(self, prompt: Prompt, model: str) -> Iterator[Json]:
        for message in prompt.messages:
            yield from [_user(message, prompt)] if isinstance(message, UserMessage) else _assistant(message, model)


def _user(message: UserMessage, prompt: Prompt) -> Json:
    images = [{"type": "image_url", "image_url": {"url": image.url}} for image in prompt.images_of(message)]
    return {"role": "user", "content": [{"type": "text", "text": message.text}, *images] if images else message.text}


def _assistant(message: AssistantMessage, model: str) -> Iterator[Json]:
    reply = message.reply
    if not reply.calls:
        yield {"role": "assistant", "content": reply.text or NO_TEXT}
        return
    native = reply.native if reply.model == model else {}
    calls = [chat_call(call, wire_id(call.id)) for call in reply.calls]
    item = {"role": "assistant", "content": reply.text or None, "tool_calls": calls}
    restore_reasoning(item, native)
    yield item | {name: native[name] for name in THINKING if isinstance(native.get(name), str)}
    for result in message.results:
        yield {"role": "tool", "tool_call_id": wire_id(result.id), "content": result_text(result)}


def _joined(deltas: list[Json], field: str) -> str:
    return "".join(delta.get(field) or "" for delta in deltas)
