"""Shares a worker's slots among the workspaces that have work."""

import threading
import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from uuid import UUID

from celery.worker import state

from delegations.ledger import wakeups

# A workspace with a backlog goes to the back of the broker's queue this often: when the worker is full, so that others
# get a slot; and when it is not, so that the work spreads to workers that have joined since.
SLICE_WHEN_FULL_S, SLICE_S = 0.25, 10
ORDER_KEPT_S = 0.25  # reading the order looks at every workspace with queued work, so short turns share one reading


class Fairness:
    def __init__(self, worker: str, routes: Collection[str], slots: int, stopping: threading.Event) -> None:
        self.worker, self.routes, self.slots, self.stopping = worker, routes, slots, stopping
        self._waiting: deque[UUID] = deque()
        self._read_at = 0.0

    @property
    def full(self) -> bool:
        return len(state.active_requests) >= self.slots

    def slice_for(self, woken_id: UUID) -> "TimeSlice":
        """Give a slot to the workspace that a message names. The last free slot goes to the most urgent one instead."""
        if self.full and (urgent_id := self._most_urgent()) and urgent_id != woken_id:
            wakeups.wake(woken_id, most=1)
            return TimeSlice(self, urgent_id)
        return TimeSlice(self, woken_id)

    def _most_urgent(self) -> UUID | None:
        if not self._waiting or time.monotonic() - self._read_at > ORDER_KEPT_S:
            self._waiting, self._read_at = deque(wakeups.most_urgent(self.worker, self.routes)), time.monotonic()
        with suppress(IndexError):
            return self._waiting.popleft()
        return None


class TimeSlice:
    """The time for which one workspace may start turn after turn in one slot."""

    def __init__(self, fairness: Fairness, workspace_id: UUID) -> None:
        self.fairness, self.workspace_id, self.began = fairness, workspace_id, time.monotonic()

    def remains(self) -> bool:
        length = SLICE_WHEN_FULL_S if self.fairness.full else SLICE_S
        return not self.fairness.stopping.is_set() and time.monotonic() - self.began < length

    def give_up(self) -> None:
        """Send the rest of the workspace's work to the back of the broker's queue."""
        wakeups.wake(self.workspace_id, most=1 if self.fairness.full else None)
