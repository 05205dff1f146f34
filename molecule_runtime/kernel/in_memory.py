"""Checkpoints that last as long as this process: for tests, and for the kernel as a library."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.transcript import Entry, Head


@dataclass
class InMemoryCheckpoints:
    entries: Sequence[Entry] = field(default_factory=list)
    head: Head = field(default_factory=Head)
    state: str = "open"  # or "completed", or "failed"

    async def save(self, entry: Entry, head: Head) -> None:
        self.entries, self.head = [*self.entries, entry], head

    async def complete(self) -> None:
        self.state = "completed"

    async def fail(self) -> None:
        self.state = "failed"


class InMemoryCheckpointer:
    """A turn whose request has the id of an earlier one resumes it."""

    def __init__(self) -> None:
        self.runs: dict[str, InMemoryCheckpoints] = {}

    async def begin(self, request: Request) -> InMemoryCheckpoints:
        return self.runs.setdefault(request.id, InMemoryCheckpoints())
