"""What needs a person. The front page, `molecule status` and the metrics all ask here, so that they agree."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from django.conf import settings
from django.db.models import CharField, Exists, Model, OuterRef, Q, QuerySet, Value
from django.db.models.functions import Cast, Coalesce, NullIf

from delegations.executors.watchdog import sweeper
from delegations.models import Approval, Delegation, Hold, Incident, Question, Status, Worker
from delegations.models.delegation import has_status
from molecule.monitoring.queries import with_preview
from scheduler.models import Schedule
from scheduler.periodic import ceiling
from workspaces.infrastructure import disk
from workspaces.infrastructure.storage import health as storage
from workspaces.models import Workspace
from workspaces.state.status import HELD, UNSERVED, WEDGED

SHOWN = 10


class Need(NamedTuple):
    """One thing that needs a person."""

    subject: Model | None  # none for a fault of the platform as a whole
    workspace: Workspace | None
    what: str  # the task, the request, the schedule or the fault; empty when the subject is the workspace itself
    reason: str
    since: datetime | None = None


@dataclass(frozen=True)
class Kind:
    """One kind of need: `rows` finds them, and `need` describes one."""

    name: str
    title: str
    rows: Callable[[], QuerySet[Any] | list[Any]]
    need: Callable[[Any], Need]
    fault: bool = True  # or else the work is sound, and merely waits or is slow


class Group(NamedTuple):
    kind: Kind
    total: int
    needs: list[Need]


def counts() -> dict[str, int]:
    """Count the needs of every kind, those with none too."""
    return {name: _count(kind.rows()) for name, kind in KINDS.items()}


def groups() -> list[Group]:
    """Return each kind that has any needs, the most urgent first, with its first few."""
    found = [(KINDS[name], total) for name, total in counts().items() if total]
    return [Group(kind, total, [kind.need(row) for row in kind.rows()[:SHOWN]]) for kind, total in found]


def _count(rows: QuerySet[Any] | list[Any]) -> int:
    return len(rows) if isinstance(rows, list) else rows.count()


def _workspaces(name: str, title: str, status: Workspace.Status, *only: Q) -> Kind:
    def rows() -> QuerySet[Workspace]:
        return Workspace.objects.filter(*only, status=status).defer("spec", "agent_card").order_by("name", "id")

    def need(workspace: Workspace) -> Need:
        reason = workspace.sample_error if workspace.runtime_state else ""
        if status != Workspace.Status.DEGRADED or not reason:
            reason = workspace.status_reason
        return Need(workspace, workspace, "", reason, workspace.last_heartbeat if name == "offline" else None)

    return Kind(name, title, rows, need)


def _work(rows: QuerySet[Delegation]) -> QuerySet[Delegation]:
    return with_preview(rows).order_by("created_at")


def _stuck_work() -> QuerySet[Delegation]:
    conversation = Coalesce(NullIf(OuterRef("context_id"), Value("")), Cast(OuterRef("pk"), CharField()))
    later = Delegation.objects.exclude(context_id="").filter(target=OuterRef("target"), finished_at=None, turns=0)
    stuck = _work(Delegation.objects.filter(has_status(Status.STUCK), incident_id=None))
    return stuck.annotate(holds_up=Exists(later.filter(context_id=conversation)))


def _stuck(row: Any) -> Need:
    behind = " Later messages of its conversation wait behind it; its page lists them." if row.holds_up else ""
    return Need(row, row.target, row.task_preview, row.error + behind, row.last_heartbeat)


def _incidents(**kind: bool) -> QuerySet[Incident]:
    return Incident.objects.filter(pk__in=Hold.objects.values("incident"), **kind).order_by("since")


def _incident(incident: Incident) -> Need:
    """Describe an incident as one need. Its subject is the first work that it stopped, or else a workspace."""
    holds = incident.holds.select_related("workspace").defer("workspace__spec").order_by("id")
    stuck = _work(Delegation.objects.held().filter(incident_id=incident.id)).first()
    workspace = stuck.target if stuck else next((hold.workspace for hold in holds[:1]), None)
    faulty = sorted({hold.worker for hold in holds[:100]} - {""})
    if faulty and not stuck:
        what = f"The worker {', '.join(faulty)} cannot run its work, and leaves it to others"
    else:
        behind = Delegation.objects.queued().filter(target__in=holds.filter(partial=False).values("workspace"))
        count = behind.count() + Delegation.objects.held().filter(incident_id=incident.id).count()
        what = f"{count:,} delegation{' waits' if count == 1 else 's wait'}, to go on with no retry"
    return Need(stuck or workspace, workspace, what, incident.detail, incident.since)


def _isolation_gaps() -> list[Need]:
    """Describe each gap once, however many workers have it."""
    workers = defaultdict(list)
    for name, gaps in Worker.objects.live().exclude(isolation_gaps=[]).values_list("name", "isolation_gaps"):
        for gap in gaps:
            workers[gap].append(name)
    return [
        Need(None, None, f"The worker {names[0]}" if len(names) == 1 else f"{len(names)} workers", gap)
        for gap, names in sorted(workers.items())
    ]


def _past_ceiling() -> QuerySet[Delegation]:
    running = Delegation.objects.filter(pk__in=ceiling.past_ceiling().values("delegation"))
    return _work(running.in_flight())


def _schedules(rows: QuerySet[Schedule]) -> QuerySet[Schedule]:
    live = rows.filter(enabled=True).exclude(workspace__status=Workspace.Status.REMOVED)
    return live.select_related("workspace").order_by("next_run_at")


def _overdue(schedule: Schedule) -> Need:
    if schedule.held_up:
        return Need(schedule, schedule.workspace, str(schedule), "Its last fire still waited at the next due time.")
    return Need(schedule, schedule.workspace, str(schedule), "It is due, and has not fired.", schedule.next_run_at)


_MAKE_ROOM = "Make room. Work that cannot be stored waits, and then goes on by itself."
_WAITS_FOR_STORAGE = "Work that needs it waits, and then goes on by itself"
_DEGRADED = Workspace.Status.DEGRADED
_KINDS = [
    Kind("disk", "Disk space", disk.shortages, lambda lack: Need(None, None, lack, _MAKE_ROOM)),
    Kind("storage", "Storage", storage.faults, lambda fault: Need(None, None, _WAITS_FOR_STORAGE, fault)),
    Kind("mendable", "Faults to mend", lambda: _incidents(mendable=True), _incident),
    Kind("outage", "Outages", lambda: _incidents(mendable=False, alarmed=True), _incident),
    _workspaces("wedged", "Wedged workspaces", _DEGRADED, Q(runtime_state=WEDGED)),
    Kind("stuck", "Stuck delegations", _stuck_work, _stuck),
    _workspaces("unserved", "Work that no worker serves", _DEGRADED, Q(runtime_state=UNSERVED)),
    _workspaces("failed", "Workspaces that cannot start", Workspace.Status.FAILED, Q(holds=None)),
    _workspaces("degraded", "Degraded workspaces", _DEGRADED, ~Q(runtime_state__in=[WEDGED, UNSERVED, HELD])),
    _workspaces("offline", "Offline agents", Workspace.Status.OFFLINE),
    Kind("isolation", "Gaps in isolation", _isolation_gaps, lambda need: need, fault=False),
    Kind(
        "approval",
        "Pending approvals",
        lambda: Approval.objects.pending().select_related("workspace").order_by("expires_at"),
        lambda row: Need(row, row.workspace, row.action, row.reason, row.created_at),
        fault=False,
    ),
    Kind(
        "question",
        "Questions for a person",
        lambda: (
            Question.objects.open()
            .filter(delegation__source=None)  # an agent answers for the work that it asked for
            .select_related("delegation__target")
            .order_by("expires_at")
        ),
        lambda row: Need(row, row.delegation.target, row.text, "", row.created_at),
        fault=False,
    ),
    Kind(
        "silent",
        "Silent turns",
        lambda: _work(sweeper.silent(settings.DELEGATION_STUCK_THRESHOLD_S / 2)),
        lambda row: Need(row, row.target, row.task_preview, "It sends no heartbeat.", row.last_heartbeat),
        fault=False,
    ),
    Kind(
        "past_ceiling",
        "Turns past their ceiling",
        _past_ceiling,
        lambda row: Need(row, row.target, row.task_preview, f"Its ceiling is {row.target.ceiling_seconds:g} s."),
        fault=False,
    ),
    Kind("overdue", "Overdue schedules", lambda: _schedules(Schedule.objects.overdue()), _overdue, fault=False),
    Kind(
        "stale",
        "Stale schedules",
        lambda: _schedules(Schedule.objects.stale()),
        lambda row: Need(row, row.workspace, str(row), f"Its last {row.empty_answers} answers were empty."),
        fault=False,
    ),
]
KINDS = {kind.name: kind for kind in _KINDS}
