"""Runs a claimed turn in a runner."""

import functools
import logging
import threading
import time
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.db import connection

from delegations.executors import operations
from delegations.ledger.turns import health
from delegations.ledger.turns.assignment import assignment_for
from delegations.ledger.turns.lease import Lease
from delegations.ledger.turns.outage import stop_for, through_outages
from molecule_runtime.agent.preflight import preflight
from molecule_runtime.kernel.ending import Ending, Failure, Misdeployed, Reason, Stop, describe
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.limits import LeaseLapsed
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise
from workspaces.errors import Refused
from workspaces.infrastructure.storage import StorageError
from workspaces.models import Workspace
from workspaces.setup import secrets, versions

logger = logging.getLogger(__name__)

SUSPENDED_S = 20  # a database that is back by then costs no tool call


def run_turn(lease: Lease, pool: Pool, stopping: threading.Event) -> Ending:
    """Run the turn in a runner, and say how it ended. On return its code has stopped, and the turn is still open."""
    delegation, version, host = lease.delegation, lease.delegation.version, TurnHost(lease, stopping)
    try:
        profile = through_outages(lambda: profile_of(delegation.target_id, lease.revision, version), stopping)
        if version:
            through_outages(lambda: versions.fetch(version), stopping)
        terms = {"budgeted": lease.budgeted, "with_history": profile.capabilities.history}
        assignment = through_outages(lambda: assignment_for(delegation, **terms), stopping)
        # Work that has just cost a runner runs alone, so that it cannot do so to others again.
        ending = supervise(pool, profile, assignment, host, alone=delegation.fruitless_turns > 0)
    except versions.Unfetchable as fault:
        ending = Ending(reason=Reason.MENDABLE, detail=str(fault), cause=Misdeployed.cause)
    except StorageError as error:
        stop = stop_for(error)
        ending = Ending(reason=stop.reason, detail=stop.detail, cause=stop.cause)
    except Refused as refusal:
        ending = Ending(reason=Reason.MENDABLE, detail=str(refusal))
    except Exception as error:
        logger.exception("A turn could not be supervised.", extra=_log_fields(lease, "turn.broken"))
        ending = Ending(reason=Reason.CRASHED, detail=f"its worker failed: {describe(error)}")
    through_outages(lambda: health.record(lease, ending), stopping)
    level = logging.DEBUG if ending.reason in (Reason.OK, Reason.WAITING) else logging.INFO
    extra = _log_fields(lease, "turn.ended") | {"reason": ending.reason.value}
    message = "Turn %s of %s ended: %s. %s"
    logger.log(level, message, lease.number, delegation.id, ending.reason, ending.detail, extra=extra)
    return ending


@dataclass
class TurnHost:
    """Answers a running turn's requests, such as to store a step, under its lease."""

    lease: Lease
    stopping: threading.Event

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        try:
            return through_outages(lambda: operations.perform(self.lease, op, args), self.stopping)
        except (Failure, Pending):
            raise
        except StorageError as error:
            raise stop_for(error) from None
        except Exception as error:
            if op == "save":
                raise  # the agent must not go on from a step that is not stored
            logger.exception("The operation %s failed.", op, extra=_log_fields(self.lease, "operation.failed"))
            raise Failure(f"The platform failed with {type(error).__name__}; its log has the details.") from None

    def wants_stop(self) -> Stop | None:
        if time.monotonic() >= self.lease.expires_at:
            lost = self.lease.stop and self.lease.stop.reason is Reason.LEASE_LOST
            patience = 0 if lost or self.stopping.is_set() else SUSPENDED_S
            return LeaseLapsed("its worker could not renew the lease", patience)
        if self.stopping.is_set() and not self.lease.stop:
            return Stop(Reason.SHUTDOWN, "its worker was shut down")
        return self.lease.stop

    def before_wait(self) -> None:
        connection.close()


def _log_fields(lease: Lease, event: str) -> dict[str, Any]:
    return {"event": event, "delegation_id": str(lease.delegation.id), "turn": lease.number}


@functools.lru_cache(maxsize=1024)
def profile_of(workspace_id: UUID, revision: int, version: str | None = None) -> Profile:
    workspace = Workspace.objects.find(workspace_id)
    spec, values = versions.spec_on(workspace, version), secrets.values(workspace_id)
    if problems := workspace.problems if version in (None, workspace.live_version) else preflight(spec, values):
        raise Refused(" ".join(problems))
    return Profile(str(workspace_id), revision, versions.local_spec(spec), values)
