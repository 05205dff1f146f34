"""OpenAI's chat completions."""

from collections.abc import Iterator
from typing import Any

from molecule_runtime.kernel.transcript import Call, Reply
from molecule_runtime.models.request.conversation import NO_TEXT, AssistantMessage, UserMessage, wire_id
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response.chat_chunks import ChunkNormalizer, restore_reasoning

SDK, CLIENT, PATH = "openai", "AsyncOpenAI", "/chat/completions"
THINKING = ("reasoning_content", "reasoning")
Item = dict[str, Any]


def items(prompt: Prompt, model: str) -> Iterator[Item]:
    for message in prompt.messages:
        yield from [_user(message, prompt)] if isinstance(message, UserMessage) else _assistant(message, model)


def _user(told: UserMessage, prompt: Prompt) -> Item:
    images = [
        {"type": "image_url", "image_url": {"url": f"data:{image.media_type};base64,{image.base64}"}}
        for image in prompt.images_of(told)
    ]
    return {"role": "user", "content": [{"type": "text", "text": told.text}, *images] if images else told.text}


def _assistant(said: AssistantMessage, model: str) -> Iterator[Item]:
    reply = said.reply
    if not reply.calls:
        yield {"role": "assistant", "content": reply.text or NO_TEXT}
        return
    native = reply.native if reply.model == model else {}
    calls: list[Item] = [
        {
            "id": wire_id(call.id),
            "type": "function",
            "function": {"name": call.name, "arguments": call.arguments if call.parsed else "{}"},
        }
        for call in reply.calls
    ]
    message = {"role": "assistant", "content": reply.text or None, "tool_calls": calls}
    restore_reasoning(message, native)
    yield message | {name: native[name] for name in THINKING if isinstance(native.get(name), str)}
    for result in said.results:
        content = f"Error: {result.content}" if result.status == "error" else result.content
        yield {"role": "tool", "tool_call_id": wire_id(result.id), "content": content}


class Reader:
    """Puts a reply together from the events of its stream."""

    def __init__(self) -> None:
        self.chunks = ChunkNormalizer()
        self.deltas: list[Item] = []

    @property
    def stop(self) -> str:
        return self.chunks.stop

    def feed(self, event: Item) -> str:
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
        native: Item = {name: _joined(self.deltas, name) for name in THINKING} | self.chunks.reasoning
        return Reply(
            text=_joined(self.deltas, "content"),
            calls=[call.model_copy(update={"arguments": call.arguments or "{}"}) for call in calls.values()],
            usage=self.chunks.usage,
            native={key: value for key, value in native.items() if value and calls},
        )


def _joined(deltas: list[Item], field: str) -> str:
    return "".join(delta.get(field) or "" for delta in deltas)
