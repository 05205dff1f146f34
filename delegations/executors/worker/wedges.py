"""Stores what a worker's runners say of their wedge flags, on a thread of its own.

The monitor that hears it must not wait for the database, nor the renewer for a workspace's lock.
"""

import logging
import threading
from functools import partial
from queue import SimpleQueue
from uuid import UUID

from django.db import connection

from delegations.ledger.turns import health
from delegations.ledger.turns.outage import through_outages
from molecule_runtime.runner.supervision.handles import Profile

logger = logging.getLogger(__name__)


class WedgeReporter(threading.Thread):
    def __init__(self, stopping: threading.Event) -> None:
        super().__init__(name="wedges", daemon=True)
        self.stopping = stopping
        self._reports = SimpleQueue[tuple[Profile, str]]()

    def report(self, profile: Profile, reason: str) -> None:
        self._reports.put((profile, reason))

    def run(self) -> None:
        while True:
            profile, reason = self._reports.get()
            try:
                through_outages(partial(health.report_wedge, UUID(profile.key), reason), self.stopping)
            except Exception:
                logger.exception("A wedge could not be stored.", extra={"event": "wedge.unstored"})
            finally:
                connection.close()
