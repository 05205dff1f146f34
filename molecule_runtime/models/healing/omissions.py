"""Leaves out of a model's requests what its server will not take. The transcript keeps all of it.

An omission that has helped is recorded, so it holds for later turns and messages to the same model.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Self

from pydantic import BaseModel

from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Entry, Input, Reply, Result, State, Summary
from molecule_runtime.models.request.conversation import AssistantMessage, Message, UserMessage
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.text import cut

KEY = "omissions"  # in a `State` of the model that they are for
# The keys of `Reply.native` that hold thinking.
THINKING = {"parts", "blocks", "reasoning", "reasoning_content", "reasoning_details", "extra_content"}
AFTER_RESULTS = "I have the results."
LEFT_OUT = "[This text is left out, because the model's server refused it.]"
NO_RESULT = "[The call has finished: do not repeat it. Its result is left out, because the server refused it.]"


class Omissions(BaseModel):
    texts: dict[str, int] = {}  # by digest: how many characters are kept
    images: list[str] = []  # by file id
    tools: list[str] = []  # by digest, so that a tool is offered again once it is mended
    thinking: bool = False  # of all the replies before
    alternate: bool = False  # no two messages in a row may be the user's

    def __or__(self, other: Self) -> Self:
        return type(self)(
            texts=self.texts | other.texts,
            images=self.images + other.images,
            tools=self.tools + other.tools,
            thinking=self.thinking or other.thinking,
            alternate=self.alternate or other.alternate,
        )


def apply(entries: Sequence[Entry], model: str, trial: Omissions) -> tuple[list[Entry], Omissions]:
    """Return the entries as this model is to see them, and all omissions in force: recorded, and on trial."""
    found, thinking_from = Omissions(), 0
    for position, entry in enumerate(entries):
        if isinstance(entry, State) and KEY in entry.data and entry.model == model:
            found |= (recorded := Omissions.model_validate(entry.data[KEY]))
            thinking_from = position if recorded.thinking else thinking_from
    found, seen = found | trial, list(entries)
    for position, entry in enumerate(entries[: len(entries) if trial.thinking else thinking_from]):
        if isinstance(entry, Reply):
            native = {key: value for key, value in entry.native.items() if key not in THINKING}
            seen[position] = entry.model_copy(update={"native": native})
    if found.texts or found.images:
        task = max(position for position, entry in enumerate(seen) if isinstance(entry, Input))
        with_all_texts = found.model_copy(update={"texts": {}})
        seen = [_without(entry, with_all_texts if position == task else found) for position, entry in enumerate(seen)]
    return seen, found


def texts_of(entries: Sequence[Entry]) -> Iterator[str]:
    """Yield each text that can be left out."""
    for entry in entries:
        if isinstance(entry, Input | Reply | Summary):
            yield entry.text
        if isinstance(entry, Reply):
            yield from (call.arguments for call in entry.calls)
        if isinstance(entry, Result):
            yield entry.content


def since_accepted(entries: Sequence[Entry], model: str) -> Sequence[Entry]:
    """Return what this model's server has never been seen to take: its last reply, and all after it."""
    taken = [n for n, entry in enumerate(entries) if isinstance(entry, Reply) and entry.model == model]
    return entries[max(taken, default=0) :]


def refused_before(entries: Sequence[Entry]) -> Iterator[str]:
    """Yield the messages and results to which a model has answered with a refusal."""
    latest: list[Entry] = []
    for entry in entries:
        if isinstance(entry, Reply):
            yield from texts_of(latest) if entry.native.get("stop") == stop_reasons.REFUSED else ()
            latest = []
        elif isinstance(entry, Input | Result):
            latest.append(entry)


def alternating(messages: Sequence[Message]) -> list[Message]:
    """Join and pad messages for a template in which the roles take turns, and only the assistant may follow a tool."""
    turns: list[Message] = []
    for message in messages:
        last = turns[-1] if turns else None
        if isinstance(message, UserMessage) and isinstance(last, UserMessage):
            turns[-1] = UserMessage(f"{last.text}\n\n{message.text}", (*last.files, *message.files))
            continue
        if isinstance(last, AssistantMessage) and isinstance(message, UserMessage) == bool(last.results):
            pad = AssistantMessage(Reply(text=AFTER_RESULTS), []) if last.results else UserMessage("Go on.")
            turns.append(pad)
        turns.append(message)
    return turns


def digest(subject: str | Tool) -> str:
    text = subject if isinstance(subject, str) else json.dumps([subject.name, subject.description, subject.parameters])
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _without(entry: Entry, omissions: Omissions) -> Entry:
    def kept(text: str, instead: str = LEFT_OUT) -> str:
        length = omissions.texts.get(digest(text))
        return text if length is None else cut(text, length) if length else instead

    match entry:
        case Input():
            hidden = [file.name for file in entry.files if file.id in omissions.images]
            note = f"\n\n[You cannot be shown {', '.join(hidden)}: the model's server refused it.]" if hidden else ""
            return entry.model_copy(update={"text": kept(entry.text) + note})
        case Reply():
            calls = [
                c.model_copy(update={"arguments": "{}"}) if digest(c.arguments) in omissions.texts else c
                for c in entry.calls
            ]
            native = entry.native if (text := kept(entry.text)) == entry.text else entry.native | {"checksum": None}
            return entry.model_copy(update={"text": text, "calls": calls, "native": native})
        case Result():
            return entry.model_copy(update={"content": kept(entry.content, NO_RESULT)})
        case Summary():
            return entry.model_copy(update={"text": kept(entry.text)})
    return entry
