"""What a turn may ask of its surroundings. Every port is optional."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Entry, FileRef, Head, Usage


class Limit(NamedTuple):
    """Unless the run makes progress first, it is stopped in `seconds`."""

    seconds: float
    reason: Reason
    detail: str


class Audit(Protocol):
    async def start(self, request: Request) -> None: ...

    async def step(self, entry: Entry) -> None: ...

    async def event(self, name: str, payload: dict[str, Any]) -> None: ...

    async def finish(self, ending: Ending) -> None:
        """Called however the turn ends, also when it is cancelled."""


class Budget(Protocol):
    async def check(self) -> str:
        """Asked before the run and between steps: which limit is used up, or "" to go on."""

    async def spend(self, model: str, usage: Usage) -> None: ...


class Critic(Protocol):
    def recall(self, entries: Sequence[Entry]) -> None:
        """What earlier turns did."""

    def observe(self, entry: Entry | None = None) -> None:
        """The run made progress: an entry, or else streamed output."""

    def allow(self, key: str, seconds: float | None) -> None:
        """A call (or a back-off) named `key` starts, and may be silent this long; None is the idle timeout."""

    def settle(self, key: str) -> None:
        """It has ended."""

    def advise(self) -> str:
        """Asked before each model call: a nudge, or "". Raises `Stop` to kill."""

    def limit(self) -> Limit: ...


class Checkpoints(Protocol):
    """The stored transcript of one run. Any method raises `Stop(Reason.LEASE_LOST)` once the run is another's."""

    entries: Sequence[Entry]
    head: Head

    async def save(self, entry: Entry, head: Head) -> Stop | None:
        """Returns once the entry is durable. A `Stop` that it returns ends the turn when no step is under way."""

    async def complete(self) -> None: ...

    async def fail(self) -> None: ...


class Checkpointer(Protocol):
    async def begin(self, request: Request) -> Checkpoints | None:
        """None makes this run non-durable."""


@dataclass(frozen=True)
class Offer:
    tools: Sequence[Tool] = ()
    briefing: str = ""  # added to the system prompt
    own_tools: bool = True  # False takes the agent's own tools away, as from a coordinator


class Palette(Protocol):
    async def offer(self) -> Offer:
        """The tools that come from outside the agent: the platform's, `skill__<name>` and `agent__<name>`."""


class Approver(Protocol):
    async def review(self, call: Call, key: str) -> str:
        """Why the call is denied, or "" when it is approved. Raises `Pending` until a person has decided."""


class Decisions(Protocol):
    async def reviewed(self, key: str) -> Call | None:
        """The call with this key as a person was shown it, if approval was ever asked for."""


class Delivery(Protocol):
    def output(self, text: str) -> None: ...

    async def artifact(self, name: str, content: bytes, media_type: str, key: str) -> FileRef: ...


class InputFiles(Protocol):
    async def read(self, file_id: str) -> bytes: ...


@dataclass(frozen=True)
class Ports:
    audit: Audit | None = None
    budget: Budget | None = None
    critic: Critic | None = None
    checkpointer: Checkpointer | None = None
    palette: Palette | None = None
    approver: Approver | None = None
    delivery: Delivery | None = None
    files: InputFiles | None = None
    decisions: Decisions | None = None
