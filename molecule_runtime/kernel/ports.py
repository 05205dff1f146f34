"""What a turn may ask of its surroundings. Every port is optional."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.store import Item, Listing, Search, Write
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Entry, FileRef, Head, Usage


class Limit(NamedTuple):
    """The nearest time limit: unless the run makes progress first, it is stopped in `seconds`."""

    seconds: float
    reason: Reason
    detail: str


class Audit(Protocol):
    async def start(self, request: Request) -> None: ...

    async def step(self, entry: Entry) -> None: ...

    async def event(self, name: str, payload: dict[str, Any]) -> None: ...

    async def finish(self, ending: Ending) -> None:
        """Record the ending. It is called however the turn ends, also when it is cancelled."""


class Budget(Protocol):
    async def check(self) -> str:
        """Say which limit is used up, or "" to go on. It is asked before the run and between steps."""

    async def spend(self, model: str, usage: Usage) -> None: ...


class Critic(Protocol):
    def recall(self, entries: Sequence[Entry]) -> None:
        """Take in what earlier turns did."""

    def observe(self, entry: Entry | None = None) -> None:
        """Note progress: an entry, or else streamed output."""

    def allow(self, key: str, seconds: float | None) -> None:
        """Let the call or back-off named `key` be silent this long. None stands for the idle timeout."""

    def settle(self, key: str) -> None:
        """End what `allow` began."""

    def advise(self) -> str:
        """Return a nudge for the next model call, or "". Raises `Stop` to kill the run."""

    def limit(self) -> Limit: ...


class Checkpoints(Protocol):
    """The stored transcript of one run. Any method raises `Stop(Reason.LEASE_LOST)` once the run is another's."""

    entries: Sequence[Entry]
    head: Head

    async def save(self, entry: Entry, head: Head) -> Stop | None:
        """Store an entry durably. A `Stop` that it returns ends the turn once no step is under way."""

    async def complete(self) -> None: ...

    async def fail(self) -> None: ...


class Checkpointer(Protocol):
    async def begin(self, request: Request) -> Checkpoints | None:
        """Open the run's checkpoints, or return None to make it non-durable."""


@dataclass(frozen=True)
class Offer:
    tools: Sequence[Tool] = ()
    briefing: str = ""  # added to the system prompt
    own_tools: bool = True  # False takes the agent's own tools away, as from a coordinator


class Palette(Protocol):
    async def offer(self) -> Offer:
        """List the tools from outside the agent: the platform's, `skill__<name>` and `agent__<name>`."""


class Approver(Protocol):
    async def review(self, call: Call, key: str) -> str:
        """Say why the call is denied, or "" if it is approved. Raises `Pending` until a person has decided."""


class Decisions(Protocol):
    async def reviewed(self, key: str) -> Call | None:
        """Return the call with this key as a person was shown it, if approval was ever asked for."""


class Delivery(Protocol):
    def output(self, text: str) -> None: ...

    async def artifact(self, name: str, content: bytes, media_type: str, key: str) -> FileRef: ...


class InputFiles(Protocol):
    async def read(self, file_id: str) -> bytes: ...


class Workdir(Protocol):
    """The folder that the run works in. Its methods call `progress` for as long as they are not hung."""

    path: Path
    excess: str  # says which limit its files have passed, if they have

    async def restore(self, progress: Callable[[], None]) -> str:
        """Bring back the files of the last finished step. Returns what the model must be told of that, or ""."""

    async def stage(self, progress: Callable[[], None], *, thorough: bool = False) -> bool:
        """Have what has changed stored with the next entry of the checkpoints, and say whether anything has.

        `thorough` asks it to take no short cut, as at the end of the work.
        """


class Store(Protocol):
    """The items that an agent keeps across its conversations."""

    async def search(self, search: Search) -> list[Item]: ...

    async def namespaces(self, listing: Listing) -> list[list[str]]: ...

    def stage(self, write: Write) -> None:
        """Have a write take effect with the `State` that names it, or not at all. A limit makes `save` fail."""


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
    workdir: Workdir | None = None
    store: Store | None = None
