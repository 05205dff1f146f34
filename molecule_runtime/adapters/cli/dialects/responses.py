"""OpenAI's responses, which is all that Codex speaks. A tool in a namespace is named `namespace__name` here."""

import json
from collections.abc import Iterator, Sequence

from molecule_runtime.adapters.cli.dialects.base import Dialect, Json, ToolResult, text_of
from molecule_runtime.kernel.transcript import Call, Reply, Usage
from molecule_runtime.models.providers import may_reason
from molecule_runtime.models.request.conversation import NO_TEXT, AssistantMessage, UserMessage, result_text, wire_id
from molecule_runtime.models.request.prompt import Prompt

CALLS = ("function_call", "custom_tool_call")


class _Reader:
    def __init__(self) -> None:
        self.stop = ""
        self.items: list[Json] = []
        self.response: Json = {}

    def feed(self, event: Json) -> str:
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
        native: Json = {}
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


class Responses(Dialect):
    path = "/responses"
    reader = _Reader
    conversation = "input"

    def amended(self, body: Json) -> Json:
        """Ask for the content of reasoning, which is not stored: OpenClaw sends it back without having asked."""
        included = dict.fromkeys([*(body.get("include") or ()), "reasoning.encrypted_content"])
        return body | {"include": list(included)} if may_reason(body["model"]) else body

    def from_model(self, item: Json) -> bool:
        return super().from_model(item) or item.get("type", "").endswith(("_call", "reasoning"))

    def stream(self, events: Sequence[Json]) -> str:
        """Write the events without token counts, so that Codex never compacts by itself; it has no switch for that."""
        return super().stream(
            [e | {"response": e["response"] | {"usage": None}} if "response" in e else e for e in events]
        )

    def add_system_prompt(self, body: Json, prompt: str) -> Json:
        items = body["input"]
        at = next(n for n, item in enumerate(items) if item.get("role") == "user")
        return body | {"input": [*items[:at], {"role": "developer", "content": prompt}, *items[at:]]}

    def tool_results(self, item: Json) -> list[ToolResult]:
        is_output = item.get("type") in [f"{kind}_output" for kind in CALLS]
        return [ToolResult(item["call_id"], text_of(item["output"]))] if is_output else []

    def items(self, prompt: Prompt, model: str) -> Iterator[Json]:
        for message in prompt.messages:
            yield from [_user(message, prompt)] if isinstance(message, UserMessage) else _assistant(message, model)


def _user(message: UserMessage, prompt: Prompt) -> Json:
    images = [{"type": "input_image", "image_url": image.url} for image in prompt.images_of(message)]
    return {"role": "user", "content": [{"type": "input_text", "text": message.text}, *images]}


def _assistant(message: AssistantMessage, model: str) -> Iterator[Json]:
    reply = message.reply
    if reply.model == model and isinstance(reasoning := reply.native.get("reasoning"), list):
        yield from reasoning
    if reply.text or not reply.calls:
        yield {"role": "assistant", "content": reply.text or NO_TEXT}
    outputs = []
    for call, result in zip(reply.calls, message.results, strict=True):
        head = reply.native.get("heads", {}).get(call.name) or {"type": "function_call", "name": call.name}
        body = call.parsed if head["type"] == "custom_tool_call" else None
        yield head | (body or {"arguments": call.arguments}) | {"call_id": wire_id(call.id)}
        outputs.append({"type": f"{head['type']}_output", "call_id": wire_id(call.id), "output": result_text(result)})
    yield from outputs


def _name(item: Json) -> str:
    namespace = item.get("namespace") or "functions"
    return str(item["name"]) if namespace == "functions" else f"{namespace}__{item['name']}"


def _arguments(item: Json) -> str:
    return str(item["arguments"]) if item["type"] == "function_call" else json.dumps({"input": item["input"]})


def _only(item: Json, *fields: str) -> Json:
    return {field: item[field] for field in fields if item.get(field) is not None}
