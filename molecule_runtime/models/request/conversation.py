"""A transcript as the model is to see it, in no provider's form."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from molecule_runtime.kernel.transcript import (
    Call,
    Entry,
    FileRef,
    Input,
    Nudge,
    Reply,
    Result,
    Summary,
    unknown_result,
)
from molecule_runtime.models.response import stop_reasons

NO_TEXT = "(empty)"  # providers refuse an empty message


@dataclass
class UserMessage:
    text: str
    files: Sequence[FileRef] = ()

    def __str__(self) -> str:
        return f"User: {self.text}"


@dataclass
class AssistantMessage:
    """A reply of the model, with the results of its calls in the order of the calls."""

    reply: Reply
    results: list[Result]

    def __str__(self) -> str:
        pairs = zip(self.reply.calls, self.results, strict=True)
        calls = [f"Call: {call.name} {call.arguments}\nResult: {result.content}" for call, result in pairs]
        return "\n".join([f"Assistant: {self.reply.text}", *calls])


Message = UserMessage | AssistantMessage


@dataclass
class MessageGroup:
    """Messages that are kept, or summarised, together."""

    position: int  # in the transcript
    messages: list[Message] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n".join(map(str, self.messages))


class Conversation:
    """The latest summary and what follows it. The present task is always there in full."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.summary, first, asked_at = "", 0, 0
        for position, entry in enumerate(entries):
            if isinstance(entry, Summary):
                self.summary, first = entry.text, max(position - entry.keep, 0)
            elif isinstance(entry, Input):
                asked_at, self.task = position, _user_message(entry)
        self.groups = [MessageGroup(asked_at, [self.task])] if asked_at < first else []
        self.first, self.asked_at = first, asked_at  # `first` is the position at which the summary ends
        results = {entry.id: entry for entry in entries[first:] if isinstance(entry, Result)}
        for position, entry in enumerate(entries[first:], first):
            if isinstance(entry, Input):
                self.groups.append(MessageGroup(position, [_user_message(entry)]))
            elif isinstance(entry, Reply):
                self.groups.append(MessageGroup(position, _reply_messages(entry, results)))
            elif isinstance(entry, Nudge) and self.groups:
                self.groups[-1].messages.append(UserMessage(entry.text))

    @property
    def messages(self) -> list[Message]:
        summary = [UserMessage(f"A summary of this conversation so far:\n\n{self.summary}")] if self.summary else []
        return [*summary, *(message for group in self.groups for message in group.messages)]


def wire_id(call_id: str, vendor: str = "") -> str:
    """Return a call id that the provider takes, whichever provider made it."""
    if re.fullmatch(r"[a-zA-Z0-9]{9}" if vendor == "mistral" else r"[a-zA-Z0-9_-]{1,40}", call_id):
        return call_id
    digest = hashlib.sha256(call_id.encode()).hexdigest()
    return digest[:9] if vendor == "mistral" else f"call_{digest[:24]}"


def chat_call(call: Call, call_id: str) -> dict[str, Any]:
    """Write a tool call as chat completions has it, which is also the form that frameworks take."""
    function = {"name": call.name, "arguments": call.arguments if call.parsed else "{}"}
    return {"id": call_id, "type": "function", "function": function}


def result_text(result: Result) -> str:
    """Write a result for OpenAI's protocols, which cannot mark one as an error."""
    return f"Error: {result.content}" if result.status == "error" else result.content


def _user_message(asked: Input) -> UserMessage:
    files = [f"- {file.name} (id {file.id}, {file.media_type}, {file.size} bytes)" for file in asked.files]
    text = "\n".join([asked.text, "", "Attached files:", *files]) if files else asked.text
    return UserMessage(text if text.strip() else NO_TEXT, asked.files)


def _reply_messages(reply: Reply, results: dict[str, Result]) -> list[Message]:
    said = AssistantMessage(reply, [results.get(call.id) or unknown_result(call) for call in reply.calls])
    return [said, UserMessage(go_on)] if (go_on := stop_reasons.follow_up(reply)) else [said]
