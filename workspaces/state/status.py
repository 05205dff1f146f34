"""The one writer of a workspace's status. Each change leaves an event and sends `status_changed`."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import F, Q
from django.db.models.functions import Now

from molecule_runtime.text import clean, preview
from workspaces.errors import Conflict
from workspaces.infrastructure import sql
from workspaces.models import Secret, Token, Workspace
from workspaces.state import events, signals, tree

Status = Workspace.Status

WEDGED = "wedged"
UNSERVED = "unserved"  # no worker serves its runtime
UNREACHABLE = "unreachable"  # its agent's url does not answer
UNYIELDING = "unyielding"  # its agent did not checkpoint when asked
HELD = "held"  # its work waits for the end of an incident
TROUBLES = (UNSERVED, UNREACHABLE, UNYIELDING, HELD)  # seen by the platform, so no heartbeat of the agent ends them
DEGRADES_AT = 0.5
RECOVERS_BELOW = 0.1
LONGEST_ERROR = 2000
OFFLINE_BATCH = 1000

LIVE = frozenset(Status) - {Status.REMOVED}
RUNNING = frozenset({Status.ONLINE, Status.DEGRADED})
ABSENT = frozenset({Status.OFFLINE, Status.AWAITING_AGENT})

_CHANGE = """
UPDATE workspaces_workspace SET status = %(status)s, status_reason = %(reason)s
WHERE id IN (
    SELECT id FROM workspaces_workspace WHERE id = ANY(%(ids)s) AND status = ANY(%(expected)s)
    ORDER BY id FOR NO KEY UPDATE
)
RETURNING id
"""


@transaction.atomic
def set_initial(workspace: Workspace) -> None:
    """Give a new workspace its first status."""
    if workspace.parent and workspace.parent.status == Status.PAUSED:
        first, reason = Status.PAUSED, "Its parent is paused."
    else:
        first, reason = _status_from_facts(workspace)
    _change([workspace.id], LIVE, first, reason or "Created.")


@transaction.atomic
def follow_preflight(workspace: Workspace) -> None:
    """Bring the status in line with what preflight has just found. The caller holds the row's lock."""
    if workspace.status != Status.PAUSED and (workspace.problems or workspace.status == Status.FAILED):
        status, reason = _status_from_facts(workspace)
        if (status, reason) != (workspace.status, workspace.status_reason):
            _change([workspace.id], {*RUNNING, *ABSENT, Status.FAILED}, status, reason or "Preflight passed.")


@transaction.atomic
def report_health(workspace_id: UUID, *, error_rate: float, wedge_reason: str = "", sample_error: str = "") -> None:
    """Store how an agent is doing. Between the two thresholds of `error_rate`, the status stays as it is."""
    workspace = Workspace.objects.live().select_for_update(no_key=True).defer("spec").filter(pk=workspace_id).first()
    if workspace is None:
        return
    workspace.error_rate = error_rate
    if wedge_reason or workspace.runtime_state not in (TROUBLES if workspace.external else [HELD]):
        workspace.runtime_state = WEDGED if wedge_reason else ""
        workspace.sample_error = preview(clean(wedge_reason or sample_error), LONGEST_ERROR)
    workspace.save(update_fields=["error_rate", "runtime_state", "sample_error"])
    if workspace.status == Status.ONLINE and (reason := _why_degraded(workspace)):
        figures = {name: getattr(workspace, name) for name in ("sample_error", "runtime_state", "error_rate")}
        _change([workspace_id], {Status.ONLINE}, Status.DEGRADED, reason, **figures)
    elif workspace.status == Status.DEGRADED and _has_recovered(workspace):
        _change([workspace_id], {Status.DEGRADED}, Status.ONLINE, "Recovered.")


@transaction.atomic
def report_trouble(workspace_id: UUID, trouble: str, advice: str) -> None:
    """Say that it has one of TROUBLES, or with no `advice`, that this one is over."""
    workspace = Workspace.objects.find(workspace_id, lock=True)
    if workspace.runtime_state == ("" if advice else trouble):
        workspace.runtime_state, workspace.sample_error = trouble if advice else "", clean(advice)
        workspace.save(update_fields=["runtime_state", "sample_error"])
        status, reason = _status_from_facts(workspace)
        reason = reason or f"It is no longer {trouble}."
        _change([workspace_id], RUNNING - {status}, status, reason, runtime_state=workspace.runtime_state)


def _has_recovered(workspace: Workspace) -> bool:
    manages_itself = workspace.capabilities.get("status_mgmt")
    return workspace.error_rate < RECOVERS_BELOW and not workspace.runtime_state and not manages_itself


@transaction.atomic
def mark_online(workspace_id: UUID, reason: str, *, expected: Collection[Status] = ABSENT) -> None:
    """Mark an external agent that has been heard from as online. That ends no pause."""
    _change([workspace_id], expected, Status.ONLINE, reason)


@transaction.atomic
def mark_gone(workspace_id: UUID, reason: str) -> None:
    """Mark an external agent that has said that it is leaving as offline."""
    _change([workspace_id], RUNNING, Status.OFFLINE, reason)


@transaction.atomic
def mark_offline() -> list[UUID]:
    """Mark one batch of the external workspaces that have fallen silent."""
    silent = Workspace.objects.filter(_silent(), runtime="external", status__in=RUNNING)
    ids = silent.select_for_update(no_key=True, skip_locked=True).values_list("id", flat=True)[:OFFLINE_BATCH]
    return _change(ids, RUNNING, Status.OFFLINE, _silence_reason())


@transaction.atomic
def pause(workspace_id: UUID, reason: str = "Paused on request.") -> list[UUID]:
    """Pause it and its descendants, and return those that were not paused before."""
    return _change(_subtree(workspace_id), LIVE - {Status.PAUSED}, Status.PAUSED, reason)


@transaction.atomic
def resume(workspace_id: UUID, reason: str = "Resumed on request.") -> list[UUID]:
    """Resume it and its descendants, and return those that were paused."""
    paused = Workspace.objects.filter(pk__in=_subtree(workspace_id), status=Status.PAUSED)
    _refuse_if_parent_paused(workspace_id)
    groups = defaultdict(list)
    for workspace in paused.order_by("id").select_for_update(no_key=True):
        groups[_status_from_facts(workspace)].append(workspace.id)
    resumed = []
    for (status, why), ids in groups.items():
        resumed += _change(ids, {Status.PAUSED}, status, why or reason)
    return resumed


@transaction.atomic
def restart(workspace_id: UUID, reason: str = "Restarted on request.") -> None:
    """Have every worker replace its runners, now. A degraded workspace stays so until a turn succeeds."""
    Workspace.objects.find(workspace_id, lock=True)
    _refuse_if_parent_paused(workspace_id)
    Workspace.objects.filter(pk=workspace_id).update(revision=F("revision") + 1, backoff_until=None)
    events.record("WORKSPACE_RESTARTED", workspace_id, reason=reason)
    signals.restarted.send(Workspace, workspace_id=workspace_id)


@transaction.atomic
def remove(workspace_id: UUID, reason: str = "Removed on request.") -> list[UUID]:
    """Remove it and its descendants for good. Their history stays; their tokens and secrets do not."""
    removed = _change(_subtree(workspace_id), LIVE, Status.REMOVED, reason)
    Token.objects.filter(workspace__in=removed, revoked_at=None).update(revoked_at=Now())
    Secret.objects.filter(workspace__in=removed).delete()
    return removed


def _change(
    ids: Iterable[UUID], expected: Collection[Status], status: Status, reason: str, **payload: Any
) -> list[UUID]:
    reason = clean(reason)
    params = {"ids": list(ids), "expected": [s.value for s in expected], "status": status.value, "reason": reason}
    changed = [row.id for row in sql.execute(_CHANGE, params)]
    for workspace_id in changed:
        events.record(f"WORKSPACE_{status.name}", workspace_id, reason=reason, **payload)
    if changed:
        signals.status_changed.send(Workspace, workspace_ids=changed, status=status, reason=reason)
    return changed


def _subtree(workspace_id: UUID) -> list[UUID]:
    tree.lock()
    return [Workspace.objects.find(workspace_id).id, *tree.descendants(workspace_id)]


def _refuse_if_parent_paused(workspace_id: UUID) -> None:
    if parent := Workspace.objects.filter(children=workspace_id, status=Status.PAUSED).first():
        raise Conflict(f"Its parent {parent.name} is paused; resume that first.")


def _status_from_facts(workspace: Workspace) -> tuple[Status, str]:
    """Return the status that it has when nobody has paused it, and the reason if that is not `online`."""
    if workspace.problems:
        return Status.FAILED, " ".join(workspace.problems)
    if workspace.external and workspace.last_heartbeat is None and not workspace.url:
        return Status.AWAITING_AGENT, "Its agent has not connected yet."
    if workspace.external and Workspace.objects.filter(_silent(), pk=workspace.pk).exists():
        return Status.OFFLINE, _silence_reason()
    if reason := _why_degraded(workspace):
        return Status.DEGRADED, reason
    return Status.ONLINE, ""


def _why_degraded(workspace: Workspace) -> str:
    if workspace.runtime_state == WEDGED:
        return f"Wedged: {workspace.sample_error}"
    if workspace.runtime_state in TROUBLES:
        return workspace.sample_error
    if workspace.error_rate >= DEGRADES_AT and not workspace.capabilities.get("status_mgmt"):
        return f"{workspace.error_rate:.0%} of its recent work failed. {workspace.sample_error}".strip()
    return ""


def _silent() -> Q:
    """Match those whose last heartbeat is too old. A plain A2A server never sends one, and so never matches."""
    return Q(last_heartbeat__lt=Now() - timedelta(seconds=settings.OFFLINE_AFTER_S))


def _silence_reason() -> str:
    return f"No heartbeat for {settings.OFFLINE_AFTER_S:g} s."
