"""Ends the turns of a backlog and claims the rows behind them, many in one commit.

It is only ever a short cut. Whatever it does not do, be it for a held lock, one bad row or an outage, each turn's own
thread does by itself.
"""

import logging
import threading
from collections.abc import Collection
from concurrent.futures import Future
from queue import SimpleQueue
from typing import NamedTuple

from django.db import OperationalError, connection, transaction

from delegations.ledger import status
from delegations.ledger.turns.endings import final_move
from delegations.ledger.turns.lease import Lease
from molecule_runtime.kernel.ending import Ending
from workspaces.infrastructure import sql

logger = logging.getLogger(__name__)

LONGEST_WAIT_S = 10

# A batch takes its locks in no order, and many turns wait for it. If its worker freezes, other workers' claims do too.
_LIMITS = """
SELECT set_config('lock_timeout', '50ms', true) AS waiting,
    set_config('idle_in_transaction_session_timeout', '3s', true) AS holding
"""


class BatchResult(NamedTuple):
    ended: bool = False
    successor: Lease | None = None


class PendingEnding(NamedTuple):
    move: status.Move
    answer: Future[BatchResult]


class EndingBatcher(threading.Thread):
    def __init__(self, worker: str, unserved: Collection[str]) -> None:
        super().__init__(name="batcher", daemon=True)
        self.worker, self.unserved = worker, unserved
        self._pending = SimpleQueue[PendingEnding]()

    def end_and_claim(self, lease: Lease, ending: Ending) -> BatchResult:
        """End a turn and claim its workspace's next row, and return after the commit.

        It waits for no other turn: a batch is what arrived during the one before.
        """
        pending = PendingEnding(final_move(lease.delegation.id, lease.number, ending), Future())
        self._pending.put(pending)
        try:
            return pending.answer.result(LONGEST_WAIT_S)
        except TimeoutError:
            pending.answer.cancel()  # if its batch has begun, a row that it claims is left to its lease
            return BatchResult()

    def run(self) -> None:
        sql.leave_the_pool()
        while True:
            batch = [self._pending.get(), *(self._pending.get() for _ in range(self._pending.qsize()))]
            if not (batch := [pending for pending in batch if pending.answer.set_running_or_notify_cancel()]):
                continue
            try:
                self._commit(batch)
            except Exception as error:
                level = logging.DEBUG if isinstance(error, OperationalError) else logging.WARNING
                logger.log(level, "%d turns end one by one: %r", len(batch), error, extra={"event": "relay.failed"})
                _answer(batch, [BatchResult()] * len(batch))
                connection.close_if_unusable_or_obsolete()

    @transaction.atomic
    def _commit(self, batch: list[PendingEnding]) -> None:
        answers: list[BatchResult] = []
        transaction.on_commit(lambda: _answer(batch, answers))  # before any wake-up, which may have to wait for Redis
        sql.execute(_LIMITS)
        ended = {(row.id, row.turns): row.target_id for row in status.move_all([pending.move for pending in batch])}
        successors = Lease.claim_each(set(ended.values()), self.worker, self.unserved)
        for move, _ in batch:
            workspace_id = ended.get((move.delegation_id, move.turn or 0))
            answers.append(BatchResult(True, successors.pop(workspace_id, None)) if workspace_id else BatchResult())


def _answer(batch: list[PendingEnding], answers: list[BatchResult]) -> None:
    for pending, answer in zip(batch, answers, strict=True):
        if not pending.answer.done():
            pending.answer.set_result(answer)
