"""The entries of a transcript, and the checkpoint's head.

Both are stored, so any change but a new field with a default needs a new FORMAT.
"""

import json
import math
import operator
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, TypeAdapter

from molecule_runtime.text import clean

FORMAT = 1


class Usage(BaseModel):
    input_tokens: int = 0  # includes those read from and written to the cache
    output_tokens: int = 0  # includes thinking
    thinking_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    cache_write_1h_tokens: int = 0  # those of them that are kept for an hour, which costs more

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: count + getattr(other, name) for name, count in self})


class FileRef(BaseModel):
    id: str
    name: str
    media_type: str = "application/octet-stream"
    size: int = 0


class Call(BaseModel):
    id: str
    name: str
    arguments: str = "{}"  # JSON as the model wrote it, which may be malformed

    def parse(self) -> dict[str, Any]:
        """Parse the arguments. Raises `ValueError` unless they are a JSON object."""
        try:
            arguments = clean(json.loads(self.arguments.strip() or "{}", parse_float=_finite, parse_constant=_finite))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"The arguments are not valid JSON: {error}") from None
        if not isinstance(arguments, dict):
            raise ValueError("The arguments must be a JSON object.")
        return arguments

    @property
    def parsed(self) -> dict[str, Any] | None:
        try:
            return self.parse()
        except ValueError:
            return None


def _finite(number: str) -> float:
    if not math.isfinite(value := float(number)):
        raise ValueError(f"{number} is not a finite number")
    return value


class Input(BaseModel):
    """What the agent was asked. The task itself is not stored as an entry: the delegation holds it."""

    kind: Literal["input"] = "input"
    text: str
    files: list[FileRef] = []


class Billed(BaseModel):
    """An entry that may have cost tokens."""

    model: str = ""
    vendor: str = ""  # whose prices apply, if not those of the provider in `model`
    usage: Usage = Usage()


class Place(BaseModel):
    """Where a `python` agent's code made a call, so that it is known when the code runs again. It holds no secret."""

    kind: Literal["step", "tool", "model"]
    fingerprint: str  # of its name and arguments
    arguments: str = ""  # the start of them, for people
    within: str = ""  # the step that made it
    strand: str = ""  # the task or thread that made it, of those that this step or the function has started
    after: float = 0  # the seconds for which that strand had run since its last call


class PlacedCall(Call):
    """A call that code made."""

    place: Place


class Placed(BaseModel):
    """An entry that may be the first of a call that code made."""

    place: Place | None = Field(default=None, exclude_if=operator.not_)


class Reply(Billed, Placed):
    """A finished model call."""

    kind: Literal["reply"] = "reply"
    text: str = ""
    calls: list[Call] = []
    seconds: float = 0
    native: dict[str, Any] = {}  # what only its provider or framework understands, such as thinking blocks


class Started(Placed):
    """A tool call is about to run. With no result after it, its outcome is unknown."""

    kind: Literal["started"] = "started"
    id: str
    name: str


class Result(Placed):
    """A finished tool call."""

    kind: Literal["result"] = "result"
    id: str
    name: str
    content: str
    status: Literal["ok", "error", "unknown"] = "ok"
    seconds: float = 0
    value: str = Field(default="", exclude_if=operator.not_)  # what code gets back, encoded; it holds no secret


class Nudge(BaseModel):
    kind: Literal["nudge"] = "nudge"
    text: str


class Summary(Billed):
    """Stands for the conversation before it, except for the last `keep` entries."""

    kind: Literal["summary"] = "summary"
    text: str
    keep: int = 0
    restores: bool = False  # it puts back an earlier summary, or none, in place of those that did not help


class State(Billed):
    """What a step added to a framework's own state, or what a call cost that left no reply.

    Never the whole state: storage must grow linearly.
    """

    kind: Literal["state"] = "state"
    data: dict[str, Any]
    step: bool = False  # work was finished that called no model and no tool, such as a node of a graph
    session_id: str = ""  # as in the head, which a retry makes anew


class PhaseDone(BaseModel):
    kind: Literal["phase"] = "phase"
    name: str
    output: str


Entry = Annotated[Input | Reply | Started | Result | Nudge | Summary | State | PhaseDone, Field(discriminator="kind")]
parse_entry = TypeAdapter[Entry](Entry).validate_python


class Head(BaseModel):
    format: int = FORMAT
    entries: int = Field(default=0, ge=0, lt=2**31)
    steps: int = Field(default=0, ge=0, lt=2**31)  # those that moved the work on; see Journal
    phases: list[str] = []
    session_id: str = ""


def unknown_result(call: Call) -> Result:
    content = "This call was interrupted, so its outcome is unknown: it may or may not have taken effect."
    return Result(id=call.id, name=call.name, content=content, status="unknown")


def open_calls(entries: Iterable[Entry]) -> list[Call]:
    """List the calls that have no result yet."""
    calls: dict[str, Call] = {}
    for entry in entries:
        if isinstance(entry, Reply):
            calls.update({call.id: call for call in entry.calls})
        elif isinstance(entry, Result):
            calls.pop(entry.id, None)
    return list(calls.values())


def exchange(asked: Input, entries: list[Entry], answer: str) -> list[Entry]:
    """Turn an ended delegation into a part of its conversation, in which every call has exactly one result."""
    if any(isinstance(entry, PhaseDone) for entry in entries):
        entries = []  # the phases were conversations of their own
    started = {entry.id for entry in entries if isinstance(entry, Started)}
    closing: list[Entry] = [
        unknown_result(call)
        if call.id in started
        else Result(id=call.id, name=call.name, content="The task ended before this call was run.", status="error")
        for call in open_calls(entries)
    ]
    last = next((entry for entry in reversed(entries) if isinstance(entry, Reply)), None)
    of_code = any(isinstance(entry, Placed) and entry.place for entry in entries)  # so the answer is no model's
    # Without an answer, the model would take the old task for one that is still open.
    if last is None or last.calls or (of_code and last.text != answer):
        closing.append(Reply(text=answer or "(This task ended without an answer.)"))
    return [asked, *entries, *closing]
