"""Matches the calls that code makes again with those that it made in earlier turns, and finds out when it has changed.

A call is known by its name and arguments, and among equal ones by the strand that makes it. Outcomes are given back in
the order in which they were recorded, so code that acts on whichever call ends first does as it did. No call runs
until all that were recorded have been made again.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from molecule_runtime.kernel import Mendable
from molecule_runtime.kernel.transcript import Entry, Place, PlacedCall, Reply, Result, Started, State

UNCAUGHT = "uncaught"  # in a `State`: the calls whose errors ended the function, and which a retry makes anew
MODEL = "model"  # the name of a model call
# The seconds for which a replay may stand still: before strands are no longer told apart, before the order is no longer
# kept, and before the code is taken to have changed. The time that the awaited strand took at first comes on top.
PATIENCE_S = (1, 1, 3)
LONGEST_EXTRA_S = 240
ADVICE = (
    "Put the code back and the work goes on, or retry it with from_step. If nothing was edited, move what differs "
    "from run to run, such as the time or a random number, into a step."
)


@dataclass(eq=False)
class Record:
    """A call of an earlier turn."""

    id: str
    name: str
    place: Place
    outcome: Reply | Result | None = None
    optional: bool = False  # it followed an error that a retry has undone, so the code need not make it
    taken: bool = False
    due: asyncio.Event = field(default_factory=asyncio.Event)


Event = tuple[Record, bool]  # a call was made, or else (True) it had its outcome


def read(entries: Sequence[Entry]) -> tuple[dict[str, list[Event]], set[str]]:
    """Return what has happened in each step and in the function itself (""), and the ids of the calls undone."""
    undone = {key for entry in entries if isinstance(entry, State) for key in entry.data.get(UNCAUGHT, ())}
    events: dict[str, list[Event]] = defaultdict(list)
    records: dict[str, Record] = {}
    failed: set[str] = set()
    for entry in entries:
        if isinstance(entry, State) and UNCAUGHT in entry.data:
            failed.clear()
        if not isinstance(entry, Reply | Started | Result):
            continue
        key, name = ("", MODEL) if isinstance(entry, Reply) else (entry.id, entry.name)
        if entry.place:
            records[key] = Record(key, name, entry.place, optional=entry.place.within in failed)
        if (record := records.get(key) if key else records.pop(key, None)) is None:
            continue
        if key in undone:
            failed |= {record.place.within} if isinstance(entry, Result) else set()
            continue
        if entry.place:
            events[record.place.within].append((record, False))
        if not isinstance(entry, Started):
            record.outcome = entry
            events[record.place.within].append((record, True))
    return events, undone


class Replay:
    """Follows the record of the function, or of a step that makes calls of its own."""

    def __init__(self, events: Sequence[Event], progress: Callable[[], None]) -> None:
        self._progress = progress
        self._events = deque(event for event in events if not event[0].optional)
        self._by_strand: defaultdict[str, deque[Record]] = defaultdict(deque)
        self._by_fingerprint: defaultdict[str, deque[Record]] = defaultdict(deque)
        self._records = [record for record, is_outcome in events if not is_outcome]
        for record in self._records:
            self._by_strand[record.place.strand].append(record)
            self._by_fingerprint[record.place.fingerprint].append(record)
        self._stalls = 0
        self._waiting: dict[int, PlacedCall] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._changed = asyncio.Event()
        self._mismatch: Mendable | None = None

    async def take(self, call: PlacedCall, *, blocks_others: bool) -> Record | None:
        """Return the call's record when its outcome is due; without one, when it may run. Raises `Mendable`.

        A call that `blocks_others`, as a sync step does on an event loop, cannot wait for their calls.
        """
        own, equal = self._by_strand[call.place.strand], self._by_fingerprint[call.place.fingerprint]
        while not (record := self._match(call)) and self._events:
            if blocks_others and not (_untaken(own) or _untaken(equal)):
                break
            await self._wait(call, self._changed)
        if record:
            record.taken = True
            # Not at once: this call is to wait for its outcome in line with the others.
            asyncio.get_running_loop().call_soon(self._advance)
            if record.outcome and not (blocks_others or record.optional or self._stalls > 1):
                await self._wait(call, record.due)
            while not record.outcome and self._events and not blocks_others:
                await self._wait(call, self._changed)
        return record

    def check_finished(self, how: str) -> None:
        """Raise `Mendable` if the code, which has ended as `how` says, has left out a recorded call."""
        if skipped := next((record for record, _ in self._events if not record.taken), None):
            raise _mismatch(skipped, how)

    def _match(self, call: PlacedCall) -> Record | None:
        fingerprint = call.place.fingerprint
        for record in _untaken(self._by_strand[call.place.strand]):
            if record.place.fingerprint == fingerprint and not record.taken:
                return record
            if record.optional or record.taken:
                continue
            # Only the first strand is surely the same as before. A model call that was cancelled has left no record.
            if not (call.place.strand or self._stalls > 1 or call.place.kind == "model"):
                raise _mismatch(record, _calls(call))
            break
        equal = _untaken(self._by_fingerprint[fingerprint])
        return equal[0] if equal and (self._stalls or (not self._events and len(equal) == 1)) else None

    def _advance(self) -> None:
        while self._events and self._events[0][0].taken:
            record, is_outcome = self._events.popleft()
            if is_outcome:
                record.due.set()
        self._progress()
        self._restart_timer()
        if not self._events:
            self._wake()

    async def _wait(self, call: PlacedCall, event: asyncio.Event) -> None:
        self._waiting[id(call)] = call
        if len(self._waiting) == 1:
            self._restart_timer()
        try:
            if not self._mismatch:
                await event.wait()
        finally:
            del self._waiting[id(call)]
        if self._mismatch:
            raise self._mismatch

    def _restart_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._events and self._waiting:
            extra = min(self._events[0][0].place.after * 1.5, LONGEST_EXTRA_S)
            self._timer = asyncio.get_running_loop().call_later(PATIENCE_S[self._stalls] + extra, self._stalled)

    def _stalled(self) -> None:
        if not self._waiting:
            return
        if self._stalls == len(PATIENCE_S) - 1:
            self._mismatch = _mismatch(self._events[0][0], _calls(next(iter(self._waiting.values()))))
        else:
            self._stalls += 1
            self._advance()
        for record in self._records if self._stalls > 1 else ():
            record.due.set()
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


def _untaken(records: deque[Record]) -> deque[Record]:
    while records and records[0].taken:
        records.popleft()
    return records


def _calls(call: PlacedCall) -> str:
    return f"calls {_named(call.name, call.place)}"


def _named(name: str, place: Place) -> str:
    what = "the model" if place.kind == "model" else f"the {place.kind} {name}"
    return f"{what} with {place.arguments}" if place.arguments != "{}" else what


def _mismatch(record: Record, instead: str) -> Mendable:
    recorded = _named(record.name, record.place)
    return Mendable(
        f"The code no longer matches its record: where it had called {recorded}, it now {instead}. {ADVICE}"
    )
