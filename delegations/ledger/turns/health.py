"""Derives a managed workspace's health from its turns. An external one reports it in its heartbeats."""

from datetime import timedelta
from uuid import UUID

from django.db import transaction
from django.db.models.functions import Now

from delegations.ledger.turns.lease import Lease
from delegations.models import Turn
from molecule_runtime.kernel.ending import Ending
from molecule_runtime.runner.health import FAILURES, REMEMBERED, SUCCESSES, backoff, error_rate
from workspaces.models import Workspace
from workspaces.state import status


def record(lease: Lease, ending: Ending) -> None:
    """Update the workspace's error rate and wedge from a turn's ending.

    Call it before the turn is ended, so that a back-off is in force before the work can be claimed again.
    """
    if ending.wedge or ending.reason in FAILURES or (lease.degraded and ending.reason in SUCCESSES):
        _record(lease, ending)


@transaction.atomic
def report_wedge(workspace_id: UUID, reason: str) -> None:
    """Store that a runner is wedged, or with no reason, that it has cleared its flag."""
    workspaces = Workspace.objects.filter(pk=workspace_id)
    workspace = workspaces.select_for_update(no_key=True).defer("spec").first()
    if workspace and (reason or workspace.runtime_state == status.WEDGED):
        rate = workspace.error_rate if reason or workspace.error_rate >= status.DEGRADES_AT else 0
        status.report_health(workspace_id, error_rate=rate, wedge_reason=reason)


@transaction.atomic
def _record(lease: Lease, ending: Ending) -> None:
    workspaces = Workspace.objects.filter(pk=lease.delegation.target_id)
    workspace = workspaces.select_for_update(no_key=True).defer("spec").first()
    if not workspace or not Turn.objects.open().filter(pk=lease.turn_id).exists():
        return
    recent = workspace.turns.exclude(ended_at=None).order_by("-started_at").values_list("reason", flat=True)
    reasons = [ending.reason, *recent[:REMEMBERED]]
    rate = error_rate(reasons)

    wedge = ending.wedge
    if wedge:
        workspaces.update(backoff_until=Now() + timedelta(seconds=backoff(reasons)))
    elif workspace.runtime_state == status.WEDGED:
        if ending.reason not in SUCCESSES:
            wedge = workspace.sample_error
        elif rate < status.DEGRADES_AT:
            rate = 0  # it was the wedge that degraded it, so it need not earn its way below the lower threshold
    sample = ending.detail if ending.reason in FAILURES else workspace.sample_error if rate else ""
    status.report_health(workspace.id, error_rate=rate, wedge_reason=wedge, sample_error=sample)
