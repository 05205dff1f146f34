"""The state of a worker process that runs turns, and the loop of its one task."""

import threading
import time
from collections.abc import Collection
from uuid import UUID

from celery.worker import state
from django.conf import settings
from django.db import connection

from delegations.executors.external.dispatching import Dispatcher
from delegations.executors.worker.hosting import TurnHost
from delegations.executors.worker.keeper import Keeper
from delegations.executors.worker.line import Line
from delegations.executors.worker.relay import Relay
from delegations.executors.worker.wedges import WedgeReporter
from delegations.ledger import wakeups
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.ledger.turns.outage import persist
from molecule_runtime.adapters import registry
from molecule_runtime.runner.supervision.pool import Pool

# A workspace with a backlog goes to the back of the broker's queue this often: when the worker is full, so that others
# get a slot; and when it is not, so that the work spreads to workers that have joined since.
FAIR_SHARE_S, UNCONTESTED_SHARE_S = 0.25, 10


class Node:
    def __init__(self, name: str, runtimes: Collection[str], slots: int) -> None:
        self.name, self.slots = name, slots
        self.unserved = {*registry.known(), wakeups.EXTERNAL} - set(runtimes)
        self.stopping = threading.Event()
        self.line = Line(name, runtimes)
        self.wedges = WedgeReporter(self.stopping)
        self.pool = Pool(
            idle_seconds=settings.RUNNER_IDLE_S,
            max_idle=settings.MAX_IDLE_RUNNERS,
            share_above=settings.SHARE_RUNNERS_ABOVE,
            max_turns=settings.RUNNER_MAX_TURNS,
            max_growth_mb=settings.RUNNER_MAX_GROWTH_MB,
            on_wedge=self.wedges.report,
        )
        self.keeper = Keeper(name, list(runtimes), slots, self.pool)
        self.relay = Relay(name, self.unserved)
        for runtime in set(settings.WARM_RUNTIMES) & set(runtimes):
            self.pool.warm(runtime)
        self.keeper.start()
        self.relay.start()
        self.wedges.start()

    def drain(self, workspace_id: UUID) -> None:
        """Run the workspace's rows one after another. A spare message finds nothing to claim, and does nothing.

        The last free slot goes to the workspace whose turn it is, whichever one the message names.
        """
        if self._full and (entitled := self.line.next()) not in (None, workspace_id):
            wakeups.wake(workspace_id, most=1)
            workspace_id = entitled or workspace_id
        began, lease, backlog = time.monotonic(), None, False
        while lease or self._may_go_on(began):
            # The relay's claim may find nothing, and miss a row that came before its commit. So we look again.
            if not (lease := lease or Lease.claim(workspace_id, self.name, self.unserved)):
                return
            with self.keeper.keeping(lease):
                lease = self._take_turn(lease, began, backlog)
            backlog = True
            connection.close()  # back to the pool, so that no thread waits for one through a whole backlog
        wakeups.wake(workspace_id, most=1 if self._full else None)

    def close(self) -> None:
        self.keeper.stop()
        self.pool.close()

    def _take_turn(self, lease: Lease, began: float, backlog: bool) -> Lease | None:
        """Returns the next turn's lease, if that was claimed in the same commit."""
        if lease.delegation.external:
            Dispatcher(lease, self.stopping).run()
            return None
        ending = TurnHost(lease, self.pool, self.stopping).run()
        if backlog and ending.reason.final and self._may_go_on(began):
            connection.close()
            ended, successor = self.relay.pass_on(lease, ending)
            if ended:
                return successor
        persist(lambda: end_turn(lease.delegation.id, lease.number, ending, lease.revision), self.stopping)
        return None

    @property
    def _full(self) -> bool:
        return len(state.active_requests) >= self.slots

    def _may_go_on(self, began: float) -> bool:
        share = FAIR_SHARE_S if self._full else UNCONTESTED_SHARE_S
        return not self.stopping.is_set() and time.monotonic() - began < share
