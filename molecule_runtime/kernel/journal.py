"""The transcript of one run: in memory, and written through to its checkpoints."""

import asyncio
import logging
from typing import TypeVar, cast

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.ports import Checkpoints, Critic, Ports
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.transcript import (
    FORMAT,
    Call,
    Entry,
    Head,
    PhaseDone,
    Reply,
    Result,
    Started,
    Summary,
    Usage,
    parse_entry,
)
from molecule_runtime.text import Masker

logger = logging.getLogger(__name__)
E = TypeVar("E", bound=Entry)


class Journal:
    def __init__(self, ports: Ports, critic: Critic, mask: Masker) -> None:
        self.ports, self.critic, self.mask = ports, critic, mask
        self.store: Checkpoints | None = None
        self.head = Head()
        self.entries: list[Entry] = []
        self.calls: dict[str, Call] = {}
        self.started: set[str] = set()
        self.results: dict[str, Result] = {}
        self.usage = Usage()
        self._interrupted: set[tuple[str, str]] = set()
        self._lock = asyncio.Lock()

    async def begin(self, request: Request) -> None:
        try:
            self.store = await self.ports.checkpointer.begin(request) if self.ports.checkpointer else None
        except Exception:
            logger.warning("The checkpoint store cannot begin, so run %s is not durable.", request.id, exc_info=True)
        if self.store is None:
            return
        if self.store.head.format > FORMAT:
            raise Failure(f"This checkpoint has format {self.store.head.format}; upgrade this runtime to resume it.")
        self.head = self.store.head
        for entry in self.store.entries:
            self._index(entry)
        self.critic.recall(self.entries)

    async def add(self, entry: E) -> E:
        """Store an entry and return it as stored: what a later turn would read is what this one goes on with."""
        data = entry.model_dump(mode="json")
        tags = {key: data[key] for key in ("kind", "status") if key in data}
        entry = cast(E, parse_entry(self.mask(data) | tags))
        # Shielded: were a cancel to land between the write and the index, the next entry would take this one's place.
        await asyncio.shield(self._append(entry))
        if self.ports.audit:
            await self.ports.audit.step(entry)
        if self.ports.budget and isinstance(entry, Reply | Summary):
            await self.ports.budget.spend(entry.model, entry.usage)
        return entry

    async def _append(self, entry: Entry) -> None:
        async with self._lock:
            phases = [*self.head.phases, entry.name] if isinstance(entry, PhaseDone) else self.head.phases
            steps = self.head.steps + self._advances(entry)
            head = self.head.model_copy(update={"entries": self.head.entries + 1, "steps": steps, "phases": phases})
            if self.store:
                await self.store.save(entry, head)
            self.head = head.model_copy(update={"session_id": self.head.session_id})
            self._index(entry)
            self.critic.observe(entry)

    def _advances(self, entry: Entry) -> bool:
        """Giving up on an interrupted call, and asking for it again, is no progress: it would hide a poison call."""
        if isinstance(entry, Reply):
            return not entry.calls or any((c.name, c.arguments) not in self._interrupted for c in entry.calls)
        return isinstance(entry, PhaseDone) or (isinstance(entry, Result) and entry.status != "unknown")

    def _index(self, entry: Entry) -> None:
        self.entries.append(entry)
        match entry:
            case Reply():
                self.calls.update({call.id: call for call in entry.calls})
                self.usage += entry.usage
            case Summary():
                self.usage += entry.usage
            case Started():
                self.started.add(entry.id)
            case Result():
                self.results[entry.id] = entry
                if entry.status == "unknown" and (call := self.calls.get(entry.id)):
                    self._interrupted.add((call.name, call.arguments))
