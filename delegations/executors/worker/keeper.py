"""The thread that renews a worker's leases and brings word of the turns that must stop."""

import itertools
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from django.conf import settings
from django.db import Error, connection

from delegations.ledger.status import STATUS
from delegations.ledger.turns.lease import Lease, lost, why_stop
from delegations.models import Worker
from molecule_runtime.runner.supervision.pool import Pool
from workspaces.infrastructure import sql
from workspaces.models import Workspace

logger = logging.getLogger(__name__)

EVERY_S = 0.25
HOUSEKEEPING_EVERY = 4  # passes

# It never waits for a lock: one held row must not cost every other turn its lease.
_RENEW = f"""
WITH renewed AS (
    UPDATE delegations_turn SET lease_until = statement_timestamp() + %(lease)s, lapsed_at = NULL
    WHERE id IN (
        SELECT id FROM delegations_turn
        WHERE id = ANY(%(ids)s::bigint[]) AND ended_at IS NULL AND lease_until < statement_timestamp() + %(lease)s * 0.8
        FOR NO KEY UPDATE SKIP LOCKED
    )
    RETURNING id, delegation_id, lease_until
), heard AS (
    UPDATE delegations_delegation SET last_heartbeat = statement_timestamp()
    WHERE id IN (
        SELECT id FROM delegations_delegation
        WHERE id IN (SELECT delegation_id FROM renewed) AND {STATUS} IN ('dispatched', 'in_progress')
        FOR NO KEY UPDATE SKIP LOCKED
    )
)
SELECT t.id, t.stop_reason, t.stop_detail, d.status, d.error, w.status AS workspace_status,
    coalesce(renewed.lease_until, t.lease_until) - statement_timestamp() AS remaining
FROM delegations_turn t
LEFT JOIN renewed ON renewed.id = t.id
JOIN delegations_delegation d ON d.id = t.delegation_id
JOIN workspaces_workspace w ON w.id = t.workspace_id
WHERE t.id = ANY(%(ids)s::bigint[]) AND t.ended_at IS NULL
"""


class Keeper(threading.Thread):
    def __init__(self, worker: str, runtimes: list[str], slots: int, pool: Pool) -> None:
        super().__init__(name="keeper", daemon=True)
        self.row = {"name": worker, "runtimes": runtimes, "slots": slots}
        self.pool = pool
        self.leases: dict[int, Lease] = {}
        self._done = threading.Event()

    @contextmanager
    def keeping(self, lease: Lease) -> Iterator[None]:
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
                if count % HOUSEKEEPING_EVERY == 0:
                    self._keep_house()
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
        if leases := self.leases.copy():
            params = {"ids": list(leases), "lease": timedelta(seconds=settings.LEASE_S)}
            sent_at = time.monotonic()
            rows = {row.id: row for row in sql.execute(_RENEW, params)}
            for turn_id, lease in leases.items():
                row = rows.get(turn_id)
                lease.stop = why_stop(row) if row else lost()
                if row and row.remaining is not None:  # a turn that an external agent has taken has no lease
                    lease.expires_at = sent_at + row.remaining.total_seconds()

    def _keep_house(self) -> None:
        row, updated = Worker(**self.row), ["runtimes", "slots", "seen_at"]
        Worker.objects.bulk_create([row], update_conflicts=True, unique_fields=["name"], update_fields=updated)
        if keys := self.pool.keys:
            current = Workspace.objects.live().filter(pk__in=keys).values_list("id", "revision")
            self.pool.reap(dict.fromkeys(keys) | {str(key): revision for key, revision in current})
