"""Renews a worker's leases, on one thread. It also records that the worker is alive, and reaps outdated runners."""

import itertools
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.db import Error, connection

from delegations.ledger.turns.lease import Lease
from delegations.models import Worker
from molecule_runtime.runner.supervision.pool import Pool
from workspaces.infrastructure import sql
from workspaces.models import Workspace

logger = logging.getLogger(__name__)

EVERY_S = 0.25
REPORT_EVERY = 4  # passes


class LeaseRenewer(threading.Thread):
    def __init__(self, worker: str, runtimes: list[str], slots: int, pool: Pool) -> None:
        super().__init__(name="renewer", daemon=True)
        self.row = {"name": worker, "runtimes": runtimes, "slots": slots}
        self.pool = pool
        self.leases: dict[int, Lease] = {}
        self._done = threading.Event()

    @contextmanager
    def renewing(self, lease: Lease) -> Iterator[None]:
        self.leases[lease.turn_id] = lease
        try:
            yield
        finally:
            del self.leases[lease.turn_id]

    def stop(self) -> None:
        self._done.set()
        self.join(5)

    def run(self) -> None:
        sql.leave_the_pool()  # in line behind hundreds of turns, it would let their leases lapse
        failing = False
        for count in itertools.count():
            try:
                self._renew()
                if count % REPORT_EVERY == 0:
                    self._report_and_reap()
                failing = False
            except Exception as error:
                if not failing:
                    logger.warning("Leases cannot be renewed: %s", error, extra={"event": "lease.unrenewed"})
                failing = True
                connection.close()
            if self._done.wait(EVERY_S):
                break
        with suppress(Error):
            Worker.objects.filter(name=self.row["name"]).delete()

    def _renew(self) -> None:
        if leases := list(self.leases.copy().values()):
            Lease.renew(leases)

    def _report_and_reap(self) -> None:
        row, updated = Worker(**self.row), ["runtimes", "slots", "isolation", "isolation_gaps", "seen_at"]
        Worker.objects.bulk_create([row], update_conflicts=True, unique_fields=["name"], update_fields=updated)
        if keys := self.pool.keys:
            current = Workspace.objects.live().filter(pk__in=keys).values_list("id", "revision")
            self.pool.reap(dict.fromkeys(keys) | {str(key): revision for key, revision in current})
