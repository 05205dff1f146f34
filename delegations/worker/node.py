"""The state of a worker process that runs turns, and the loop of its one task."""

import logging
import threading
import time
from collections.abc import Collection
from uuid import UUID

from django.conf import settings
from django.db import connection

from delegations import wakeups
from delegations.external.handover import Courier
from delegations.turns.lease import Lease
from delegations.worker.hosting import TurnHost
from delegations.worker.keeper import Keeper
from molecule_runtime.adapters import registry
from molecule_runtime.runner.pool import Pool

logger = logging.getLogger(__name__)

FAIR_SHARE_S = 0.25  # a workspace with a backlog goes to the back of the broker's queue this often


class Node:
    def __init__(self, name: str, runtimes: Collection[str], slots: int) -> None:
        self.name = name
        self.unserved = {*registry.known(), wakeups.EXTERNAL} - set(runtimes)
        self.stopping = threading.Event()
        self.pool = Pool(
            idle_seconds=settings.RUNNER_IDLE_S,
            max_idle=settings.MAX_IDLE_RUNNERS,
            share_above=settings.SHARE_RUNNERS_ABOVE,
        )
        self.keeper = Keeper(name, list(runtimes), slots, self.pool)
        for runtime in set(settings.WARM_RUNTIMES) & set(runtimes):
            self.pool.warm(runtime)
        self.keeper.start()

    def drain(self, workspace_id: UUID) -> None:
        """Run the workspace's rows one after another. A spare message finds nothing to claim, and does nothing."""
        until = time.monotonic() + FAIR_SHARE_S
        while not self.stopping.is_set() and time.monotonic() < until:
            if not (lease := Lease.claim(workspace_id, self.name, self.unserved)):
                return
            with self.keeper.keeping(lease):
                if lease.delegation.external:
                    Courier(lease, self.stopping).run()
                else:
                    TurnHost(lease, self.pool, self.stopping).run()
            connection.close()  # back to the pool, so that no thread waits for one through a whole backlog
        wakeups.wake(workspace_id)

    def close(self) -> None:
        self.keeper.stop()
        self.pool.close()
