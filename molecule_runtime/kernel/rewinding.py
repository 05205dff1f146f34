"""Makes the checkpoint from which a retry goes on, out of the transcript of work that has ended."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from molecule_runtime.kernel.request import Retry
from molecule_runtime.kernel.transcript import Entry, Head, PhaseDone, Reply, Result, Started, State

STEPS = ("reply", "result")  # the kinds of entry that a finished step leaves


class Rewound(NamedTuple):
    """The entries that are kept, by their places in the old transcript, and the calls that are to be made anew."""

    kept: dict[int, Entry]
    undone: set[str]

    @property
    def head(self) -> Head:
        entries = self.kept.values()
        sessions = [entry.session_id for entry in entries if isinstance(entry, State) and entry.session_id]
        return Head(
            entries=len(entries),
            steps=count_steps(entries),
            phases=[entry.name for entry in entries if isinstance(entry, PhaseDone)],
            session_id=sessions[-1] if sessions else "",
        )

    def retry(self, new_id: str, old_id: str, earlier: Retry | None, note: str = "") -> Retry:
        """Build the new work's `Retry`. `earlier` is that of the old work, if it was a retry too."""
        earlier = earlier or Retry(first_id=old_id)
        redone = earlier.redone | dict.fromkeys(self.undone, new_id)
        return Retry(first_id=earlier.first_id, redone=redone, entries=len(self.kept), note=note)


def count_steps(entries: Collection[Entry]) -> int:
    """Count the finished model calls and tool calls."""
    return sum(entry.kind in STEPS for entry in entries)


def rewind(entries: Sequence[Entry], from_step: int | None = None) -> Rewound:
    """Keep `from_step` steps, or all that finished. What is kept is what a crash at that point would have left."""
    steps = [place for place, entry in enumerate(entries) if entry.kind in STEPS]
    count = len(steps) if from_step is None else from_step
    while from_step is None and count and _is_no_answer(entries[steps[count - 1] :]):
        count -= 1
    after_last_kept = steps[count - 1] + 1 if 0 < count <= len(steps) else 0
    end = len(entries) if count >= len(steps) and from_step != 0 else after_last_kept
    undone = {entry.id for entry in entries[end:] if isinstance(entry, Started | Result)}
    undone |= {call.id for entry in entries[end:] if isinstance(entry, Reply) for call in entry.calls}
    kept = {
        n: entry for n, entry in enumerate(entries[:end]) if not (isinstance(entry, Started) and entry.id in undone)
    }
    return Rewound(kept, undone)


def _is_no_answer(tail: Sequence[Entry]) -> bool:
    """Tell whether `tail` opens with a refused, cut-off or empty last reply, which would end a retry the same way."""
    entry, *later = tail
    built_on = any(isinstance(e, PhaseDone) or (isinstance(e, State) and e.step) for e in later)
    if not isinstance(entry, Reply) or entry.calls or built_on:
        return False
    return not entry.text.strip() or "stop" in entry.native or "cut_off" in entry.native
