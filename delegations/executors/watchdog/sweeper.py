"""Ends work that is past its deadline, and marks work that has fallen silent as stuck."""

from datetime import datetime, timedelta
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, F, OuterRef, Q
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.watchdog import uptime
from delegations.ledger import status
from delegations.models import Delegation, Hold, Outcome, PeriodicJob, Status, Turn
from delegations.models.delegation import RUNNING, DelegationQuerySet, has_status
from workspaces.infrastructure.periodic import each
from workspaces.models import Workspace

JOB = "sweep"
BATCH = 10_000


def sweep() -> dict[str, int]:
    back_at = uptime.note()
    # Deadlines first: a row that is both late and silent is failed, not stuck.
    late = each(_ids(_late()), _fail)
    stuck = each(_ids(_given_up()) if _had_time_to_report(back_at) else [], _mark_stuck)
    # A submit can commit just after its target's removal has cancelled the rest.
    strays = each(_removed_with_queued_work(), lambda workspace_id: ledger.cancel_work_of([workspace_id]))
    errors = late.errors + stuck.errors + strays.errors
    report = {"deadline_failures": late.done, "stuck_marked": stuck.done, "errors": errors}
    PeriodicJob.record(JOB, **report)
    return report


def _late() -> DelegationQuerySet:
    return Delegation.objects.in_flight().filter(deadline__lte=Now(), excused_until=None)


def silent(seconds: float | None = None) -> DelegationQuerySet:
    """Running work with no heartbeat for that long, which by default is long enough to be marked stuck."""
    since = Now() - timedelta(seconds=seconds or settings.DELEGATION_STUCK_THRESHOLD_S)
    unheard = Delegation.objects.filter(has_status(*RUNNING), last_heartbeat__lt=since, deadline__gt=Now())
    # Until an external agent reports on the row itself, its workspace's heartbeats speak for it, if it sends any.
    vouched_for = Q(target__last_heartbeat__gte=since) | Q(target__last_heartbeat=None)
    return unheard.exclude(vouched_for, status=Status.DISPATCHED, external=True)


def _given_up() -> DelegationQuerySet:
    """Silent work, but for that whose lease has run out: recovery is about to resume it."""
    lapsed = Turn.objects.open().filter(delegation=OuterRef("pk"), lease_until__lt=Now())
    return silent().exclude(Exists(lapsed))


def _had_time_to_report(back_at: datetime | None) -> bool:
    """Whether the platform has been back long enough to judge silence. While it was off, no agent could be heard."""
    threshold = timedelta(seconds=settings.DELEGATION_STUCK_THRESHOLD_S)
    return not back_at or PeriodicJob.objects.filter(name=uptime.JOB, at__gt=back_at + threshold).exists()


def _removed_with_queued_work() -> list[UUID]:
    queued = Delegation.objects.queued().filter(target=OuterRef("pk"))
    removed = Workspace.objects.filter(Exists(queued), status=Workspace.Status.REMOVED)
    return list(removed.values_list("id", flat=True)[:BATCH])


def _ids(rows: DelegationQuerySet) -> list[UUID]:
    """A batch of ids, parents first: a child's failure would wake a parent that is just as late."""
    return list(rows.order_by("depth").values_list("id", flat=True)[:BATCH])


@transaction.atomic
def _fail(delegation_id: UUID) -> Delegation | None:
    # Asked again under the row's lock, because it may have finished, or been given more time, since it was listed.
    if row := _late().filter(pk=delegation_id).locked(skip_locked=True).only("target").first():
        held_by = Hold.objects.filter(workspace=row.target_id).values_list("detail", flat=True).first()
        why = f"; its workspace was held up by: {held_by}" if held_by else ""
        return status.move(delegation_id, Outcome.TIMEOUT, f"deadline exceeded by sweeper{why}")
    return None


@transaction.atomic
def _mark_stuck(delegation_id: UUID) -> Delegation | None:
    row = _given_up().filter(pk=delegation_id).locked(skip_locked=True).annotate(silence=Now() - F("last_heartbeat"))
    if silence := row.values_list("silence", flat=True).first():
        return status.move(delegation_id, Status.STUCK, f"no heartbeat for {_format_duration(silence)}")
    return None


def _format_duration(duration: timedelta) -> str:
    minutes, seconds = divmod(round(duration.total_seconds()), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}h{minutes}m{seconds}s" if hours else f"{minutes}m{seconds}s" if minutes else f"{seconds}s"
