"""A request to the scripted model, in a form that is the same for every protocol."""

import re
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

from molecule_runtime.kernel.transcript import Call


class Refused(Exception):
    """A request that a real provider would not take."""

    def __init__(self, message: str, status: int = 400, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code = status, code


def check_tool(name: str, schema: dict[str, Any], longest_name: int = 64) -> None:
    if not re.fullmatch(rf"[a-zA-Z0-9_-]{{1,{longest_name}}}", name):
        raise Refused(f"Invalid tool name {name!r}: it does not match the pattern '^[a-zA-Z0-9_-]+$'.")
    if schema.get("type", "object") != "object" or schema.keys() & {"anyOf", "oneOf", "allOf"}:
        raise Refused(f"Invalid schema for {name!r}: its top level must be an object, with no oneOf, allOf or anyOf.")


@dataclass
class Message:
    role: str  # "user", "assistant" or "tool"
    text: str = ""
    calls: list[Call] = field(default_factory=list)
    call_id: str = ""  # of a tool's result
    thinking: str = ""
    images: list[str] = field(default_factory=list)  # as URLs, usually `data:`


@dataclass
class Asked:
    protocol: str
    model: str
    system: str
    messages: list[Message]
    tools: list[str]
    body: dict[str, Any] = field(repr=False)

    @property
    def step(self) -> int:
        """How many replies the model has given to the present task."""
        return sum(message.role == "assistant" for message in self._exchange)

    @property
    def task(self) -> str:
        """The last thing that the user said before the first of those replies."""
        opening = list(takewhile(lambda message: message.role == "user", self._exchange))
        return opening[-1].text if opening else ""

    @property
    def results(self) -> list[str]:
        """What the tools have returned for the present task."""
        return [message.text for message in self._exchange if message.role == "tool"]

    @property
    def _exchange(self) -> list[Message]:
        """The messages of the present task: those after the last reply without tool calls, which is an answer."""
        answers = [n for n, message in enumerate(self.messages) if message.role == "assistant" and not message.calls]
        return self.messages[max(answers, default=-1) + 1 :]

    def check(self) -> None:
        """Raise `Refused` unless every call is followed at once by exactly one result."""
        if not self.messages:
            raise Refused("messages: at least one message is required")
        seen: set[str] = set()
        unanswered: set[str] = set()
        for message in [*self.messages, Message("user")]:
            if message.role == "tool":
                if message.call_id not in unanswered:
                    raise Refused(f"the tool result {message.call_id} answers no open call of the previous reply")
                unanswered.remove(message.call_id)
            elif unanswered:
                raise Refused(f"tool calls were found without results right after: {', '.join(sorted(unanswered))}")
            for call in message.calls:
                if call.id in seen:
                    raise Refused(f"tool call ids must be unique, and {call.id} is not")
                seen.add(call.id)
                unanswered.add(call.id)
