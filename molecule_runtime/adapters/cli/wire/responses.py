"""OpenAI's responses, which is all that Codex speaks. A tool in a namespace is named `namespace__name` here."""

import json
from collections.abc import Iterator
from typing import Any

from molecule_runtime.kernel.transcript import Call, Reply, Usage
from molecule_runtime.models.request.conversation import NO_TEXT, AssistantMessage, UserMessage, wire_id
from molecule_runtime.models.request.prompt import Prompt

SDK, CLIENT, PATH = "openai", "AsyncOpenAI", "/responses"
CALLS = ("function_call", "custom_tool_call")
Item = dict[str, Any]


def items(prompt: Prompt, model: str) -> Iterator[Item]:
    for message in prompt.messages:
        yield from [_user(message, prompt)] if isinstance(message, UserMessage) else _assistant(message, model)


def _user(told: UserMessage, prompt: Prompt) -> Item:
    images = [
        {"type": "input_image", "image_url": f"data:{image.media_type};base64,{image.base64}"}
        for image in prompt.images_of(told)
    ]
    return {"role": "user", "content": [{"type": "input_text", "text": told.text}, *images]}


def _assistant(said: AssistantMessage, model: str) -> Iterator[Item]:
    reply = said.reply
    if reply.model == model and isinstance(reasoning := reply.native.get("reasoning"), list):
        yield from reasoning
    if reply.text or not reply.calls:
        yield {"role": "assistant", "content": reply.text or NO_TEXT}
    outputs = []
    for call, result in zip(reply.calls, said.results, strict=True):
        head = reply.native.get("heads", {}).get(call.name) or {"type": "function_call", "name": call.name}
        body = call.parsed if head["type"] == "custom_tool_call" else None
        yield head | (body or {"arguments": call.arguments}) | {"call_id": wire_id(call.id)}
        content = f"Error: {result.content}" if result.status == "error" else result.content
        outputs.append({"type": f"{head['type']}_output", "call_id": wire_id(call.id), "output": content})
    yield from outputs


class Reader:
    """Puts a reply together from the events of its stream."""

    def __init__(self) -> None:
        self.stop = ""
        self.items: list[Item] = []
        self.response: dict[str, Any] = {}

    def feed(self, event: dict[str, Any]) -> str:
        match event.get("type"):
            case "response.output_text.delta":
                return str(event["delta"])
            case "response.output_item.done":
                self.items.append(item := event["item"])
                if any(part.get("type") == "refusal" for part in item.get("content") or ()):
                    self.stop = "refusal"
            case "response.completed" | "response.incomplete":
                self.response = event["response"]
                cut_by = (self.response.get("incomplete_details") or {}).get("reason")
                self.stop = self.stop or cut_by or self.response.get("status") or event["type"].partition(".")[2]
        return ""

    def reply(self) -> Reply:
        parts = [part for item in self.items if item["type"] == "message" for part in item["content"]]
        calls = [item for item in self.items if item["type"] in CALLS]
        native: dict[str, Any] = {}
        if calls:
            thoughts = [item for item in self.items if item["type"] == "reasoning" and item.get("encrypted_content")]
            native["reasoning"] = [_only(item, "type", "summary", "encrypted_content") for item in thoughts]
            native["heads"] = {_name(item): _only(item, "type", "namespace", "name") for item in calls}
        usage = self.response.get("usage") or {}
        cache = usage.get("input_tokens_details") or {}
        return Reply(
            text="\n\n".join(part.get("text") or part.get("refusal") or "" for part in parts),
            calls=[Call(id=item["call_id"], name=_name(item), arguments=_arguments(item)) for item in calls],
            usage=Usage(
                input_tokens=usage.get("input_tokens") or 0,
                output_tokens=usage.get("output_tokens") or 0,
                thinking_tokens=(usage.get("output_tokens_details") or {}).get("reasoning_tokens") or 0,
                cache_read_tokens=cache.get("cached_tokens") or 0,
                cache_write_tokens=cache.get("cache_write_tokens") or 0,
            ),
            native=native,
        )


def _name(item: Item) -> str:
    namespace = item.get("namespace") or "functions"
    return str(item["name"]) if namespace == "functions" else f"{namespace}__{item['name']}"


def _arguments(item: Item) -> str:
    return str(item["arguments"]) if item["type"] == "function_call" else json.dumps({"input": item["input"]})


def _only(item: Item, *fields: str) -> Item:
    return {field: item[field] for field in fields if item.get(field) is not None}
