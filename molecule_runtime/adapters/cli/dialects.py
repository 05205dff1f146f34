"""What the gateway must know of a program's requests. Everything else in them passes through untouched."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

from molecule_runtime.adapters.cli.wire import chat_completions, messages, responses
from molecule_runtime.models.providers import may_reason

Json = dict[str, Any]


class ToolResult(NamedTuple):
    """The result of a tool call, as a program tells it to the model."""

    call_id: str
    text: str
    failed: bool = False


class Dialect(ABC):
    wire: ModuleType
    conversation = "messages"  # the field of a request that holds its items

    def amended(self, body: Json) -> Json:
        """The request, with what the program should have asked for."""
        return body

    def from_model(self, item: Json) -> bool:
        return item.get("role") == "assistant"

    def stream(self, events: Sequence[Json]) -> str:
        return "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)

    @abstractmethod
    def instruct(self, body: Json, prompt: str) -> Json:
        """The request, with more of a system prompt."""

    @abstractmethod
    def outcomes(self, item: Json) -> list[ToolResult]: ...


class Messages(Dialect):
    wire = messages

    def instruct(self, body: Json, prompt: str) -> Json:
        return body | {"system": [*_blocks(body.get("system")), *_blocks(prompt)]}

    def outcomes(self, item: Json) -> list[ToolResult]:
        return [
            ToolResult(block["tool_use_id"], _text(block.get("content")), bool(block.get("is_error")))
            for block in _blocks(item.get("content"))
            if block["type"] == "tool_result"
        ]


class ChatCompletions(Dialect):
    wire = chat_completions

    def stream(self, events: Sequence[Json]) -> str:
        return "".join(f"data: {data}\n\n" for data in [*map(json.dumps, events), "[DONE]"])

    def instruct(self, body: Json, prompt: str) -> Json:
        """Joined to the program's own, since many local models take one system message only."""
        system, *rest = body["messages"]
        return body | {"messages": [system | {"content": f"{_text(system['content'])}\n\n{prompt}"}, *rest]}

    def outcomes(self, item: Json) -> list[ToolResult]:
        return [ToolResult(item["tool_call_id"], _text(item["content"]))] if item["role"] == "tool" else []


class Responses(Dialect):
    wire = responses
    conversation = "input"

    def amended(self, body: Json) -> Json:
        """OpenClaw sends reasoning back without having asked for its content, which is not stored."""
        included = dict.fromkeys([*(body.get("include") or ()), "reasoning.encrypted_content"])
        return body | {"include": list(included)} if may_reason(body["model"]) else body

    def from_model(self, item: Json) -> bool:
        return super().from_model(item) or item.get("type", "").endswith(("_call", "reasoning"))

    def stream(self, events: Sequence[Json]) -> str:
        """UserMessage no token counts, Codex never compacts the conversation by itself; it has no switch for that."""
        return super().stream(
            [e | {"response": e["response"] | {"usage": None}} if "response" in e else e for e in events]
        )

    def instruct(self, body: Json, prompt: str) -> Json:
        items = body["input"]
        at = next(n for n, item in enumerate(items) if item.get("role") == "user")
        return body | {"input": [*items[:at], {"role": "developer", "content": prompt}, *items[at:]]}

    def outcomes(self, item: Json) -> list[ToolResult]:
        is_output = item.get("type") in [f"{kind}_output" for kind in responses.CALLS]
        return [ToolResult(item["call_id"], _text(item["output"]))] if is_output else []


def _blocks(content: str | list[Json] | None) -> list[Json]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content or []


def _text(content: str | list[Json] | None) -> str:
    return "\n".join(block.get("text", f"[{block.get('type')}]") for block in _blocks(content))
