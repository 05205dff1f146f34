"""The life of a turn on a worker: it is claimed, run and ended."""

from uuid import UUID

from django.db import connection

from delegations.executors.external.dispatching import Dispatcher
from delegations.executors.worker.process import WorkerProcess
from delegations.executors.worker.running import run_turn
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.ledger.turns.outage import through_outages
from molecule_runtime.kernel.ending import Ending


def drain(worker: WorkerProcess, workspace_id: UUID) -> None:
    """Claim, run and end a workspace's turns, one after another, until it has no more or must make way for others."""
    time_slice = worker.fairness.slice_for(workspace_id)
    lease, in_backlog = None, False
    while lease or time_slice.remains():
        # A batch that found no successor may have missed a row that came before its commit, so this looks again.
        lease = lease or Lease.claim(time_slice.workspace_id, worker.name, worker.unserved)
        if lease is None:
            return
        with worker.renewer.renewing(lease):
            if lease.delegation.external:
                Dispatcher(lease, worker.stopping).run()
                lease = None
            else:
                ending = run_turn(lease, worker.pool, worker.stopping)
                lease = _end(worker, lease, ending, claim_next=in_backlog and time_slice.remains())
        in_backlog = True
        connection.close()  # back to the pool, so that no thread waits for one through a whole backlog
    time_slice.give_up()


def _end(worker: WorkerProcess, lease: Lease, ending: Ending, *, claim_next: bool) -> Lease | None:
    """End the turn. Returns the next turn's lease, if that was claimed in the same commit."""
    if claim_next and ending.reason.final:
        connection.close()
        ended, successor = worker.batcher.end_and_claim(lease, ending)
        if ended:
            return successor
    through_outages(lambda: end_turn(lease.delegation.id, lease.number, ending, lease.revision), worker.stopping)
    return None
