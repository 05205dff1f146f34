"""What the gateway must know of a protocol. Everything else in a request passes through untouched."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.request.prompt import Prompt

Json = dict[str, Any]


class ToolResult(NamedTuple):
    """The result of a tool call, as a program tells it to the model."""

    call_id: str
    text: str
    failed: bool = False


class Reader(Protocol):
    """Puts a reply together from the events of its stream."""

    @property
    def stop(self) -> str:
        """Why the reply stopped."""

    def feed(self, event: Json) -> str:
        """Take in one event, and return the text that it adds to the reply."""

    def reply(self) -> Reply: ...


class Dialect(ABC):
    sdk: ClassVar[tuple[str, str]] = ("openai", "AsyncOpenAI")  # the module and the class of its client
    path: ClassVar[str]
    reader: ClassVar[type[Reader]]
    conversation = "messages"  # the field of a request that holds its items

    def amended(self, body: Json) -> Json:
        """Add to a request what the program should have asked for."""
        return body

    def from_model(self, item: Json) -> bool:
        return item.get("role") == "assistant"

    def stream(self, events: Sequence[Json]) -> str:
        """Write a reply's events as the program is to get them."""
        return "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)

    @abstractmethod
    def add_system_prompt(self, body: Json, prompt: str) -> Json: ...

    @abstractmethod
    def tool_results(self, item: Json) -> list[ToolResult]: ...

    @abstractmethod
    def items(self, prompt: Prompt, model: str) -> Iterable[Json]:
        """Write a prompt's messages as items of a request to this model."""


def blocks_of(content: str | list[Json] | None) -> list[Json]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content or []


def text_of(content: str | list[Json] | None) -> str:
    return "\n".join(block.get("text", f"[{block.get('type')}]") for block in blocks_of(content))
