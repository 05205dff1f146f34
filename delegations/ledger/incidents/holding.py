"""Places and lifts the holds of workspaces. Lock order: a delegation, then its incident, then the hold."""

import random
import uuid
from collections.abc import Iterable
from datetime import timedelta
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import F, QuerySet
from django.db.models.functions import Greatest, Now

from delegations.ledger import submitting, wakeups
from delegations.models import Delegation, Hold, Incident, Turn, Worker
from molecule_runtime.kernel.ending import Cause, Ending, Reason
from molecule_runtime.text import clean, preview
from workspaces.models import Workspace

LONGEST_PROBE_PAUSE_S = 15
LONGEST_RETRY_AFTER_S = 3600
LONGEST_DETAIL = 2000


def hold(delegation: Delegation, turn: Turn, ending: Ending) -> Hold:
    """Keep other turns of its workspace from the fault that this one met."""
    workspace = delegation.target
    mendable, cause = ending.reason is Reason.MENDABLE, ending.cause or Cause()
    detail = preview(clean(ending.detail or ending.reason.value), LONGEST_DETAIL)
    named = cause.key or (detail if mendable else workspace.id)
    # An external agent's word must not hold up other workspaces.
    scope = workspace.id if workspace.external else uuid.NAMESPACE_OID
    incident = Incident(uuid.uuid5(scope, f"{ending.reason} {named}"), mendable, detail)
    Incident.objects.bulk_create([incident], update_conflicts=True, unique_fields=["id"], update_fields=["detail"])
    incident.refresh_from_db()
    asked_for = retry_after(ending) if cause.key else timedelta()
    probe_at = Greatest(F("probe_at"), Now() + max(probe_interval(incident), asked_for))
    Incident.objects.filter(pk=incident.id).update(probe_at=probe_at)
    worker = turn.worker if cause.local and not workspace.external else ""
    fresh = {"revision": workspace.revision, "detail": detail, "met_at": Now(), "probe_since": None}
    if worker and any(other.name != worker for other in fit_workers(workspace, version=delegation.version)):
        fresh["partial"] = False  # or this worker would take the row again and again
    # A past version's fault says nothing of the live one.
    first = {"partial": mendable and delegation.outdated} | fresh
    return Hold.objects.update_or_create(fresh, first, incident=incident, workspace=workspace, worker=worker)[0]


def probes_for_another(workspace: Workspace, turn: Turn) -> bool:
    """Whether this turn was let through only to find out if other work meets the fault of a stuck row too."""
    probing = workspace.holds.filter(probe_since__lte=turn.started_at, probed_id=None, partial=False)
    return workspace.delegations.held().filter(incident_id__in=probing.values("incident")).exists()


def probe_interval(incident: Incident) -> timedelta:
    """The time from one probe to the next."""
    if incident.mendable:
        return timedelta(seconds=settings.MENDED_CHECK_S)
    return backoff(incident.probes, LONGEST_PROBE_PAUSE_S)


def retry_after(ending: Ending) -> timedelta:
    """The wait that a server asked for."""
    return timedelta(seconds=min(ending.retry_after, LONGEST_RETRY_AFTER_S))


def backoff(failures: int, longest: float) -> timedelta:
    """A second, doubled for each failure, with jitter."""
    return timedelta(seconds=min(2 ** min(failures, 20), longest) * random.uniform(0.75, 1))


def fit_workers(workspace: Workspace, live: Iterable[Worker] | None = None, version: str | None = None) -> list[Worker]:
    """The live workers that serve the runtime of this version, or of the live one, and that no fault keeps away."""
    barred = set(workspace.holds.filter(revision=workspace.revision).values_list("worker", flat=True))
    if "" in barred:
        return []
    past = workspace.past_specs.filter(version=version).values_list("route", flat=True).first()
    route, workers = wakeups.route(past or workspace.route), Worker.objects.live() if live is None else live
    return [worker for worker in workers if route in worker.runtimes and worker.name not in barred]


@transaction.atomic
def lift(holds: QuerySet[Hold], reason: str) -> None:
    """Let the work of these holds go on."""
    places = set(holds.values_list("workspace", "incident"))
    holds.delete()
    for workspace_id, incident_id in places:
        resume(Delegation.objects.held().filter(target=workspace_id, incident_id=incident_id), reason)
        wakeups.wake_on_commit(workspace_id)


@transaction.atomic
def resume(stuck: QuerySet[Delegation], reason: str, most: int = 1000) -> list[UUID]:
    """Queue rows that an incident has stopped. Any that is locked is left to the watchdog's next pass."""
    rows = stuck.select_for_update(no_key=True, skip_locked=True).order_by("queued_at")
    return [row_id for row_id in list(rows.values_list("id", flat=True)[:most]) if submitting.requeue(row_id, reason)]


def narrow_to_stuck_work(workspace: Workspace) -> None:
    """Let work go on to a workspace's new version. What is stuck stays on its own, which the change has not mended."""
    holds, stuck = Hold.objects.filter(workspace=workspace), workspace.delegations.held().values("incident_id")
    holds.filter(incident__in=stuck).update(revision=workspace.revision, partial=True, probe_since=None)
    holds.exclude(incident__in=stuck).delete()
    wakeups.wake_on_commit(workspace.id)


def lift_after_change(workspace_id: UUID, reason: str) -> None:
    """Lift a workspace's holds, and have their incidents probed at once for any other workspace."""
    if incident_ids := list(Hold.objects.filter(workspace=workspace_id).values_list("incident", flat=True)):
        free = Incident.objects.filter(pk__in=incident_ids, mendable=True).select_for_update(skip_locked=True)
        Incident.objects.filter(pk__in=list(free.values_list("id", flat=True))).update(probe_at=Now())
        lift(Hold.objects.filter(workspace=workspace_id), reason)
