"""OpenAI's chat completions, which Ollama, vLLM and OpenRouter speak too."""

from collections.abc import Iterator
from typing import Any

from molecule_runtime.adapters.builtin.conversation import NO_TEXT, Said, Told, wire_id
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.kernel.transcript import Call, Reply, Usage

CLIENT = "AsyncOpenAI"
PATH = "/chat/completions"
STOPS = {"length": "cut_off", "content_filter": "refused"}


def request(name: str, prompt: Prompt, options: dict[str, Any]) -> dict[str, Any]:
    messages: list[dict[str, Any]] = [{"role": "system", "content": prompt.system}] if prompt.system else []
    for message in prompt.messages:
        messages += [_user(message, prompt)] if isinstance(message, Told) else _assistant(message, prompt)
    body = {"stream_options": {"include_usage": True}, **options, "model": name, "messages": messages, "stream": True}
    if prompt.tools:
        body["tools"] = [
            {"type": "function", "function": {"name": t.name, "description": t.description, "parameters": t.parameters}}
            for t in prompt.tools
        ]
    return body


def _user(told: Told, prompt: Prompt) -> dict[str, Any]:
    images = [
        {"type": "image_url", "image_url": {"url": f"data:{image.media_type};base64,{image.base64}"}}
        for image in prompt.images_of(told)
    ]
    return {"role": "user", "content": [{"type": "text", "text": told.text}, *images] if images else told.text}


def _assistant(said: Said, prompt: Prompt) -> Iterator[dict[str, Any]]:
    reply = said.reply
    if not reply.calls:
        yield {"role": "assistant", "content": reply.text or NO_TEXT}
        return
    calls = [
        {
            "id": wire_id(call.id),
            "type": "function",
            "function": {"name": call.name, "arguments": call.arguments if call.parsed else "{}"},
        }
        for call in reply.calls
    ]
    message = {"role": "assistant", "content": reply.text or None, "tool_calls": calls}
    if reply.model == prompt.model and "reasoning_content" in reply.native:
        message["reasoning_content"] = reply.native["reasoning_content"]
    yield message
    for result in said.results:
        content = f"Error: {result.content}" if result.status == "error" else result.content
        yield {"role": "tool", "tool_call_id": wire_id(result.id), "content": content}


class Reader:
    """Puts a reply together from the events of its stream."""

    def __init__(self) -> None:
        self.stop = ""
        self.usage = Usage()
        self.text: list[str] = []
        self.reasoning: list[str] = []
        self.calls: list[tuple[Call, list[str]]] = []
        self.by_index: dict[int | None, tuple[Call, list[str]]] = {}

    def feed(self, event: dict[str, Any]) -> str:
        if usage := event.get("usage"):
            self.usage = Usage(
                input_tokens=usage.get("prompt_tokens") or 0,
                output_tokens=usage.get("completion_tokens") or 0,
                thinking_tokens=(usage.get("completion_tokens_details") or {}).get("reasoning_tokens") or 0,
            )
        choice = (event.get("choices") or [{}])[0]
        delta = choice.get("delta") or {}
        self.stop = choice.get("finish_reason") or self.stop
        self.reasoning.append(delta.get("reasoning_content") or "")
        for piece in delta.get("tool_calls") or []:
            self._add_to_call(piece.get("index"), piece.get("id") or "", piece.get("function") or {})
        self.text.append(delta.get("content") or delta.get("refusal") or "")
        return self.text[-1]

    def _add_to_call(self, index: int | None, call_id: str, function: dict[str, Any]) -> None:
        # Some servers give every call the same index, or none, and tell them apart by id alone.
        if index not in self.by_index or call_id not in ("", self.by_index[index][0].id):
            self.by_index[index] = (Call(id=call_id, name=""), [])
            self.calls.append(self.by_index[index])
        call, arguments = self.by_index[index]
        call.name = function.get("name") or call.name
        arguments.append(function.get("arguments") or "")

    def reply(self) -> Reply:
        calls = [call.model_copy(update={"arguments": "".join(parts) or "{}"}) for call, parts in self.calls]
        native = {"stop": STOPS.get(self.stop), "reasoning_content": "".join(self.reasoning) if calls else ""}
        native = {key: value for key, value in native.items() if value}
        return Reply(text="".join(self.text), calls=calls, usage=self.usage, native=native)
