"""The thread that ends the turns of a backlog and claims the rows behind them, many in one commit.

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


class Passed(NamedTuple):
    ended: bool = False
    successor: Lease | None = None


class Baton(NamedTuple):
    move: status.Move
    answer: Future[Passed]


class Relay(threading.Thread):
    def __init__(self, worker: str, unserved: Collection[str]) -> None:
        super().__init__(name="relay", daemon=True)
        self.worker, self.unserved = worker, unserved
        self._batons = SimpleQueue[Baton]()

    def pass_on(self, lease: Lease, ending: Ending) -> Passed:
        """Returns after the commit. It waits for no other turn: a batch is what arrived during the one before."""
        baton = Baton(final_move(lease.delegation.id, lease.number, ending), Future())
        self._batons.put(baton)
        try:
            return baton.answer.result(LONGEST_WAIT_S)
        except TimeoutError:
            baton.answer.cancel()  # if its batch has begun, a row that it claims is left to its lease
            return Passed()

    def run(self) -> None:
        sql.leave_the_pool()
        while True:
            batch = [self._batons.get(), *(self._batons.get() for _ in range(self._batons.qsize()))]
            if not (batch := [baton for baton in batch if baton.answer.set_running_or_notify_cancel()]):
                continue
            try:
                self._commit(batch)
            except Exception as error:
                level = logging.DEBUG if isinstance(error, OperationalError) else logging.WARNING
                logger.log(level, "%d turns end one by one: %r", len(batch), error, extra={"event": "relay.failed"})
                _answer(batch, [Passed()] * len(batch))
                connection.close_if_unusable_or_obsolete()

    @transaction.atomic
    def _commit(self, batch: list[Baton]) -> None:
        answers: list[Passed] = []
        transaction.on_commit(lambda: _answer(batch, answers))  # before any wake-up, which may have to wait for Redis
        sql.execute(_LIMITS)
        ended = {(row.id, row.turns): row.target_id for row in status.move_all([baton.move for baton in batch])}
        successors = Lease.claim_each(set(ended.values()), self.worker, self.unserved)
        for move, _ in batch:
            workspace_id = ended.get((move.delegation_id, move.turn or 0))
            answers.append(Passed(True, successors.pop(workspace_id, None)) if workspace_id else Passed())


def _answer(batch: list[Baton], answers: list[Passed]) -> None:
    for baton, answer in zip(batch, answers, strict=True):
        if not baton.answer.done():
            baton.answer.set_result(answer)
