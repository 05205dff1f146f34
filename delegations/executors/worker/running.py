"""Runs a claimed turn in a runner."""

import functools
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar
from uuid import UUID

from django.db import connection

from delegations.executors import operations
from delegations.ledger.turns import health
from delegations.ledger.turns.assignment import assignment_for
from delegations.ledger.turns.lease import Lease
from delegations.ledger.turns.outage import through_outages
from molecule_runtime.kernel.ending import Ending, Failure, Reason, Stop, describe
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.limits import LeaseLapsed
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise
from workspaces.errors import Refused
from workspaces.models import Workspace
from workspaces.setup import secrets

logger = logging.getLogger(__name__)
T = TypeVar("T")

SUSPENDED_S = 20  # a database that is back by then costs no tool call


def run_turn(lease: Lease, pool: Pool, stopping: threading.Event) -> Ending:
    return TurnHost(lease, pool, stopping).run()


class TurnHost:
    def __init__(self, lease: Lease, pool: Pool, stopping: threading.Event) -> None:
        self.lease, self.pool, self.stopping = lease, pool, stopping
        self.delegation = lease.delegation
        self.context = {"delegation_id": str(self.delegation.id), "turn": lease.number}

    def run(self) -> Ending:
        """Its code has stopped on return, and the turn is still open."""
        try:
            ending = self._attempt()
        except Refused as refusal:
            ending = Ending(reason=Reason.MENDABLE, detail=str(refusal))
        except Exception as error:
            logger.exception("A turn could not be supervised.", extra={"event": "turn.broken", **self.context})
            ending = Ending(reason=Reason.CRASHED, detail=f"its worker failed: {describe(error)}")
        self._persist(lambda: health.record(self.lease, ending))
        level = logging.DEBUG if ending.reason in (Reason.OK, Reason.WAITING) else logging.INFO
        message = "Turn %s of %s ended: %s. %s"
        extra = {"event": "turn.ended", "reason": ending.reason.value, **self.context}
        logger.log(level, message, self.lease.number, self.delegation.id, ending.reason, ending.detail, extra=extra)
        return ending

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        try:
            return self._persist(lambda: operations.perform(self.lease, op, args))
        except (Failure, Pending):
            raise
        except Exception as error:
            if op == "save":
                raise  # the agent must not go on from a step that is not stored
            logger.exception("The operation %s failed.", op, extra={"event": "operation.failed", **self.context})
            raise Failure(f"The platform failed with {type(error).__name__}; its log has the details.") from None

    def wants_stop(self) -> Stop | None:
        if time.monotonic() >= self.lease.expires_at:
            lost = self.lease.stop and self.lease.stop.reason is Reason.LEASE_LOST
            return LeaseLapsed(
                "its worker could not renew the lease", 0 if lost or self.stopping.is_set() else SUSPENDED_S
            )
        if self.stopping.is_set() and not self.lease.stop:
            return Stop(Reason.SHUTDOWN, "its worker was shut down")
        return self.lease.stop

    def before_wait(self) -> None:
        connection.close()

    def _attempt(self) -> Ending:
        profile = self._persist(lambda: profile_of(self.delegation.target_id, self.lease.revision))
        terms = {"budgeted": self.lease.budgeted, "with_history": profile.capabilities.history}
        assignment = self._persist(lambda: assignment_for(self.delegation, **terms))
        # Work that has just cost a runner runs alone, so that it cannot do so to others again.
        return supervise(self.pool, profile, assignment, self, alone=self.delegation.fruitless_turns > 0)

    def _persist(self, write: Callable[[], T]) -> T:
        return through_outages(write, self.stopping)


@functools.lru_cache(maxsize=1024)
def profile_of(workspace_id: UUID, revision: int) -> Profile:
    workspace = Workspace.objects.find(workspace_id)
    if workspace.problems:
        raise Refused(" ".join(workspace.problems))
    return Profile(str(workspace_id), revision, workspace.agent_spec, secrets.values(workspace_id))
