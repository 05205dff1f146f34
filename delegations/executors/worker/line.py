"""The order in which workspaces get a slot of a worker that has too few."""

import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from uuid import UUID

from delegations.ledger import wakeups

FRESH_S = 0.25  # reading the order looks at every workspace with queued work, so short turns share one reading


class Line:
    def __init__(self, worker: str, routes: Collection[str]) -> None:
        self.worker, self.routes = worker, routes
        self._waiting: deque[UUID] = deque()
        self._read_at = 0.0

    def next(self) -> UUID | None:
        """The workspace with the most urgent work, and among equals the one that was served longest ago."""
        if not self._waiting or time.monotonic() - self._read_at > FRESH_S:
            self._waiting, self._read_at = deque(wakeups.in_line(self.worker, self.routes)), time.monotonic()
        with suppress(IndexError):
            return self._waiting.popleft()
        return None
