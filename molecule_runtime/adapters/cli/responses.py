"""OpenAI's responses, which is all that Codex speaks. A tool in a namespace is named `namespace__name` here."""

import json
from collections.abc import Iterator
from typing import Any

from molecule_runtime.adapters.builtin.conversation import NO_TEXT, Said, Told, wire_id
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.kernel.transcript import Call, Reply, Usage

CLIENT = "AsyncOpenAI"
PATH = "/responses"
CALLS = ("function_call", "custom_tool_call")
Item = dict[str, Any]


def request(name: str, prompt: Prompt, options: dict[str, Any]) -> dict[str, Any]:
    """With no tools: those are the program's to offer."""
    items: list[Item] = []
    for message in prompt.messages:
        items += [_user(message, prompt)] if isinstance(message, Told) else _assistant(message, prompt)
    return {**options, "model": name, "instructions": prompt.system, "input": items, "store": False, "stream": True}


def _user(told: Told, prompt: Prompt) -> Item:
    images = [
        {"type": "input_image", "image_url": f"data:{image.media_type};base64,{image.base64}"}
        for image in prompt.images_of(told)
    ]
    return {"role": "user", "content": [{"type": "input_text", "text": told.text}, *images]}


def _assistant(said: Said, prompt: Prompt) -> Iterator[Item]:
    reply = said.reply
    if reply.model == prompt.model:
        yield from reply.native.get("reasoning", [])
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
                self.items.append(event["item"])
            case "response.completed" | "response.incomplete":
                self.stop, self.response = event["type"], event["response"]
        return ""

    def reply(self) -> Reply:
        parts = [part for item in self.items if item["type"] == "message" for part in item["content"]]
        calls = [item for item in self.items if item["type"] in CALLS]
        native: dict[str, Any] = {}
        if calls:
            thoughts = [item for item in self.items if item["type"] == "reasoning" and item.get("encrypted_content")]
            native["reasoning"] = [_only(item, "type", "summary", "encrypted_content") for item in thoughts]
            native["heads"] = {_name(item): _only(item, "type", "namespace", "name") for item in calls}
        if cut_by := self.response.get("incomplete_details"):
            native["stop"] = "refused" if cut_by.get("reason") == "content_filter" else "cut_off"
        usage = self.response.get("usage") or {}
        return Reply(
            text="\n\n".join(part.get("text") or part.get("refusal") or "" for part in parts),
            calls=[Call(id=item["call_id"], name=_name(item), arguments=_arguments(item)) for item in calls],
            usage=Usage(
                input_tokens=usage.get("input_tokens") or 0,
                output_tokens=usage.get("output_tokens") or 0,
                thinking_tokens=(usage.get("output_tokens_details") or {}).get("reasoning_tokens") or 0,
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
