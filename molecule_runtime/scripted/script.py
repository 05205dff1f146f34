"""What a script is made of."""

import asyncio
import json
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted.asked import Asked


def call(name: str, /, **arguments: Any) -> Call:
    """Make a tool call, to which the server gives an id. For a fixed id or malformed arguments, make the `Call`."""
    return Call(id="", name=name, arguments=json.dumps(arguments))


class Gate:
    """Holds replies until it is opened, from any thread."""

    def __init__(self) -> None:
        self.arrived = 0
        self._opened: Future[None] = Future()
        self._opened.set_running_or_notify_cancel()  # so that one waiter that gives up cannot cancel it for all

    def open(self) -> None:
        if not self._opened.done():
            self._opened.set_result(None)

    async def wait(self) -> None:
        self.arrived += 1
        await asyncio.wrap_future(self._opened)


@dataclass(frozen=True)
class Fault:
    """An HTTP error, or a 200 that goes wrong halfway: it stalls, breaks off, ends early or carries an error."""

    status: int = 200
    message: str = "The scripted model was told to fail."
    retry_after: float | str | None = None
    code: str | None = None
    midway: Literal["error", "stall", "break_off", "end_early"] = "error"

    STALL: ClassVar["Fault"]
    BREAK_OFF: ClassVar["Fault"]
    END_EARLY: ClassVar["Fault"]
    ERROR_INSIDE: ClassVar["Fault"]


Fault.STALL = Fault(midway="stall")
Fault.BREAK_OFF = Fault(midway="break_off")
Fault.END_EARLY = Fault(midway="end_early")
Fault.ERROR_INSIDE = Fault()


@dataclass(frozen=True)
class Say:
    text: str = ""
    calls: Sequence[Call] = ()
    thinking: str = ""
    tokens: tuple[int, int] | None = None  # input and output; by default a token is four characters
    cut_off: bool = False
    refused: bool = False  # by the provider's content filter
    delay: float = 0  # before the reply
    pace: float = 0  # between the events of a stream
    gate: Gate | None = None
    faults: Sequence[Fault] = ()  # one for each of the first tries at this step of a task
    stop: str = ""  # the protocol's reason for stopping, in place of the fitting one
    cached: int = 0  # of the input tokens


Line = Say | Fault | str
Script = Sequence[Line] | Callable[[Asked], Line]


@dataclass(frozen=True)
class Answer:
    """A `Say` with everything filled in, for a protocol to put on the wire."""

    id: str
    asked: Asked
    say: Say
    calls: list[Call]
    input_tokens: int
    output_tokens: int
    thinking_tokens: int


def pieces(text: str) -> list[str]:
    """Cut text as a stream would: by words, or into about twenty parts when it is long."""
    if len(text) <= 400:
        return re.findall(r"\s*\S+|\s+", text)
    size = len(text) // 20
    return [text[start : start + size] for start in range(0, len(text), size)]


def event(data: dict[str, Any], name: str = "") -> str:
    return (f"event: {name}\n" if name else "") + f"data: {json.dumps(data)}\n\n"
