"""Checks one agent of a deploy: builds its environment and loads its code in a runner, and runs nothing."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import Error, connection
from django.db.models import F, QuerySet
from django.db.models.functions import Now

from delegations.executors.worker.process import WorkerProcess
from delegations.ledger.turns.outage import through_outages
from molecule_runtime.kernel.ending import Ending, Reason, Stop, describe
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.supervisor import supervise
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import clean, preview
from workspaces.errors import Refused
from workspaces.infrastructure.storage import StorageError
from workspaces.models import Check, Deploy
from workspaces.setup import secrets, versions

logger = logging.getLogger(__name__)

MOST_ATTEMPTS = 3
LOAD_S = 60  # for the agent's own code, once its environment is built
LONGEST_PROGRESS = 4000


def run_check(worker: WorkerProcess, check_id: UUID) -> None:
    """Claim the check and store its result. A worker that stops or dies leaves it to another, by its lease."""
    free = _open().filter(pk=check_id, lease_until__lte=Now(), attempts__lt=MOST_ATTEMPTS)
    if worker.stopping.is_set() or not (check := free.select_related("deploy").defer("deploy__plan").first()):
        return
    claim = {"attempts": F("attempts") + 1, "worker": worker.name, "progress": "Loading it."}
    if not free.filter(attempts=check.attempts).update(lease_until=_lease(), **claim):
        return
    host = CheckHost(_open().filter(pk=check_id, attempts=check.attempts + 1), worker.stopping)
    with host.renewing():
        ending = _load(worker, check, host)
        if ending.reason is not Reason.SHUTDOWN:
            result = {"passed": ending.reason is Reason.OK, "progress": _verdict(ending, check.deploy.version)}
            through_outages(lambda: host.row.update(**result), worker.stopping)


class CheckHost:
    """Holds a check's lease, and stores the progress of its build."""

    def __init__(self, row: QuerySet[Check], stopping: threading.Event) -> None:
        self.row, self.stopping = row, stopping
        self.lost = False

    def perform(self, op: str, args: dict[str, Any]) -> None:
        if op == "event" and (said := args["payload"].get("why")):
            with suppress(Error):
                self.row.update(progress=preview(clean(str(said)), LONGEST_PROGRESS))

    def wants_stop(self) -> Stop | None:
        if self.lost:
            return Stop(Reason.CANCELLED, "its deploy has ended")
        return Stop(Reason.SHUTDOWN, "its worker was shut down") if self.stopping.is_set() else None

    def before_wait(self) -> None:
        connection.close()

    @contextmanager
    def renewing(self) -> Iterator[None]:
        done = threading.Event()
        threading.Thread(target=self._renew, args=[done], name="check", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _renew(self, done: threading.Event) -> None:
        while not done.wait(settings.LEASE_S / 6):
            with suppress(Error):
                self.lost = not self.row.update(lease_until=_lease(), served_at=Now())
            connection.close()


def _load(worker: WorkerProcess, check: Check, host: CheckHost) -> Ending:
    try:
        versions.fetch(check.deploy.version)
        values = through_outages(lambda: secrets.values(check.workspace_id), worker.stopping)
        spec = versions.local_spec(AgentSpec.model_validate(check.spec))
        # Under the check's own id, so that nothing that it does counts against the live workspace.
        profile = Profile(str(check.id), check.attempts, spec, values | check.deploy.secrets[check.place])
        request = Request(task="", load_only=True, seconds_left=LOAD_S)
        return supervise(worker.pool, profile, Assignment(request=request), host)
    except (Refused, StorageError) as error:
        return Ending(reason=Reason.MENDABLE, detail=str(error))
    except Exception as error:
        logger.exception("A deploy could not be checked.", extra={"event": "check.broken"})
        return Ending(reason=Reason.CRASHED, detail=f"its worker failed: {describe(error)}")


def _verdict(ending: Ending, version: str) -> str:
    if ending.reason is Reason.OK:
        return "It loads."
    if ending.reason is Reason.TIMEOUT:
        return f"Its code did not finish loading within its time limit, which is at most {LOAD_S} s."
    return preview(clean(f"It does not load: {versions.relative(ending.detail, version)}"), LONGEST_PROGRESS)


def _open() -> QuerySet[Check]:
    # No join, or Django would move an update's conditions into a subquery, where two rivals could both meet them.
    return Check.objects.filter(passed=None, deploy__in=Deploy.objects.filter(status=Deploy.Status.CHECKING))


def _lease() -> Any:
    return Now() + timedelta(seconds=settings.LEASE_S)
