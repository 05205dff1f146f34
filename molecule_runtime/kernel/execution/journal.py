"""The transcript of one run, in memory and written through to its checkpoints, and the reason to stop it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from pydantic_core import to_jsonable_python

from molecule_runtime.kernel.ending import Failure, Misdeployed, Reason, Stop, describe
from molecule_runtime.kernel.ports import Audit, Checkpoints, Critic, Ports
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import (
    FORMAT,
    Billed,
    Call,
    Entry,
    Head,
    PhaseDone,
    Reply,
    Result,
    Started,
    State,
    Usage,
    parse_entry,
)
from molecule_runtime.text import Masker, clean

logger = logging.getLogger(__name__)
E = TypeVar("E", bound=Entry)

# Entries are matched by these fields, or they are encoded, so masking must not change them.
UNMASKED = {"kind", "status", "id", "name", "model", "vendor", "place", "value"}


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
        self.stop: Stop | None = None
        self.stop_between_steps: Stop | None = None
        self.notice = ""  # what the model has yet to be told of its workdir
        self.syncing = False  # whether files are being stored or restored; it stays so if that is cut short
        self._closed = False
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
            raise Misdeployed(
                f"This checkpoint has format {self.store.head.format}; upgrade this runtime to resume it."
            )
        self.head = self.store.head
        for entry in self.store.entries:
            self._index(entry)
        self.critic.recall(self.entries[request.retry.entries if request.retry else 0 :])

    async def restore_files(self) -> None:
        if workdir := self.ports.workdir:
            self.syncing = True
            self.notice = await workdir.restore(self.critic.observe)
            self.syncing = False

    async def store_files(self) -> None:
        """Store what has changed in the workdir outside any step. Raises `Stop` if it has grown too large."""
        if self.ports.workdir and (stop := await asyncio.shield(self._record(None)) or self.excess):
            raise self.halt(stop)

    @property
    def excess(self) -> Stop | None:
        return Stop(Reason.ERROR, workdir.excess) if (workdir := self.ports.workdir) and workdir.excess else None

    async def add(self, entry: E) -> E:
        """Store an entry and return it as stored: what a later turn would read is what this one goes on with."""
        entry = cast(E, parse_entry(self._masked(to_jsonable_python(clean(entry.model_dump()), inf_nan_mode="null"))))
        # Shielded: were a cancel to land between the write and the index, the next entry would take this one's place.
        if stop := await asyncio.shield(self._record(entry)):
            raise stop
        return entry

    async def close(self) -> None:
        """Let the writes under way finish. Whatever comes later, such as a late result, is dropped."""
        try:
            async with self._lock:
                pass
        finally:
            self._closed = True

    async def check(self) -> None:
        """Raise `Stop` if no new step may start."""
        if not self.stop and self.ports.budget:
            with self.required_to("check its budget"):
                if used_up := await self.ports.budget.check():
                    self.halt(Stop(Reason.BUDGET_EXCEEDED, used_up))
        if self.stop:
            raise self.stop

    def halt(self, stop: Stop) -> Stop:
        """Note why the turn must end, and return the `Stop` in force. Only a gentle one can be replaced."""
        if self.stop is None or (self.stop.reason.gentle and not stop.reason.gentle):
            self.stop = stop
        return self.stop

    @contextmanager
    def required_to(self, what: str) -> Iterator[None]:
        """Guard the use of a port that the run needs. If it fails, the turn ends and the work is kept."""
        try:
            yield
        except (Failure, Pending):
            raise
        except Stop as stop:
            raise self.halt(stop) from None
        except Exception as error:
            logger.warning("A run could not %s.", what, exc_info=True)
            raise self.halt(Stop(Reason.UNAVAILABLE, f"could not {what}: {describe(error)}")) from None

    async def audit(self, tell: Callable[[Audit], Awaitable[None]]) -> None:
        """Tell the audit port something, if there is one. If it fails, that is logged and the run goes on."""
        try:
            if self.ports.audit:
                await tell(self.ports.audit)
        except Stop as stop:
            self.halt(stop)
        except Exception:
            logger.exception("The audit of a run failed.")

    def _masked(self, fields: dict[str, Any]) -> dict[str, Any]:
        masked = {key: value if key in UNMASKED else self.mask(value) for key, value in fields.items()}
        return masked | ({"calls": [self._masked(call) for call in fields["calls"]]} if "calls" in fields else {})

    async def _record(self, entry: Entry | None) -> Stop | None:
        """Store an entry with the files that its step changed. Without one, an empty entry carries them, if any."""
        async with self._lock:
            if self._closed:
                return self.stop or Stop(Reason.CANCELLED)
            try:
                changed = (entry is None or _may_change_files(entry)) and await self._stage_files(entry is None)
                if entry is None and not changed:
                    return None
                entry = entry or State(data={})
                await self._append(entry)
                self.syncing = False
                await self.audit(lambda port: port.step(entry))
                if self.ports.budget and isinstance(entry, Billed) and (entry.model or entry.kind != "state"):
                    with self.required_to("record what it spent"):
                        await self.ports.budget.spend(entry.model, entry.usage)
            except Stop as stop:
                self._closed = True  # the store may or may not hold this entry, so no other can safely follow it
                return stop
            return None

    async def _stage_files(self, thorough: bool) -> bool:
        if not self.ports.workdir:
            return False
        self.syncing = True
        try:
            self.syncing = await self.ports.workdir.stage(self.critic.observe, thorough=thorough)
        except Stop as stop:
            raise self.halt(stop) from None
        except Exception as error:
            logger.warning("A run could not store its files.", exc_info=not isinstance(error, Failure))
            raise self.halt(Stop(Reason.UNAVAILABLE, f"could not store its files: {describe(error)}")) from None
        return self.syncing

    async def _append(self, entry: Entry) -> None:
        phases = [*self.head.phases, entry.name] if isinstance(entry, PhaseDone) else self.head.phases
        steps = self.head.steps + self._advances(entry)
        head = self.head.model_copy(update={"entries": self.head.entries + 1, "steps": steps, "phases": phases})
        if self.store:
            with self.required_to("store a step"):
                self.stop_between_steps = await self.store.save(entry, head)
        self.head = head.model_copy(update={"session_id": self.head.session_id})
        self._index(entry)
        self.critic.observe(entry)

    def _advances(self, entry: Entry) -> bool:
        """Tell whether an entry is progress. Asking again for an interrupted call is not: it may be a poison call."""
        if isinstance(entry, Reply):
            return not entry.calls or any((c.name, c.arguments) not in self._interrupted for c in entry.calls)
        if isinstance(entry, State):
            return entry.step
        return isinstance(entry, PhaseDone) or (isinstance(entry, Result) and entry.status != "unknown")

    def _index(self, entry: Entry) -> None:
        self.entries.append(entry)
        if isinstance(entry, Billed):
            self.usage += entry.usage
        match entry:
            case Reply():
                self.calls.update({call.id: call for call in entry.calls})
            case Started():
                self.started.add(entry.id)
            case Result():
                self.results[entry.id] = entry
                if entry.status == "unknown" and (call := self.calls.get(entry.id)):
                    self._interrupted.add((call.name, call.arguments))


def _may_change_files(entry: Entry) -> bool:
    """Tell whether an entry ends work that the agent's code did: a tool call, a node, a phase or the whole task."""
    if isinstance(entry, Reply):
        return not entry.calls
    return isinstance(entry, Result | PhaseDone) or (isinstance(entry, State) and bool(entry.data))
