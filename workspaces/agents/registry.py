"""What external agents tell the platform: that they exist, where they are, and that they are still alive."""

import json
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.db import DEFAULT_DB_ALIAS, transaction
from django.db.models.functions import Now

from molecule_runtime.text import clean, preview
from workspaces.agents import tokens
from workspaces.errors import Conflict, Unauthenticated
from workspaces.infrastructure import sql
from workspaces.models import Workspace
from workspaces.setup import configuration, lifecycle, secrets
from workspaces.state import events, signals, status

# The columns are in the model's order, as `from_db` needs them.
_BEAT = """
UPDATE workspaces_workspace SET last_heartbeat = now(), uptime_seconds = %(uptime)s
WHERE id = %(id)s AND runtime = 'external' AND status <> 'removed'
RETURNING id, runtime, max_concurrent_tasks, status, runtime_state, sample_error, error_rate,
    CASE WHEN backoff_until > now() THEN backoff_until END AS backoff_until,
    delivery_mode, capabilities, active_tasks, current_task
"""

# An agent reports its total for the month. What that adds to its earlier reports is booked on today.
_SPEND = """
INSERT INTO workspaces_spending AS s (workspace_id, day, cost)
SELECT %(id)s, (now() AT TIME ZONE 'UTC')::date, %(cents)s / 100.0 - coalesce(sum(cost), 0) FROM workspaces_spending
WHERE workspace_id = %(id)s AND slot IS NULL AND day >= date_trunc('month', now() AT TIME ZONE 'UTC')
HAVING %(cents)s / 100.0 > coalesce(sum(cost), 0)
ON CONFLICT (workspace_id, day, source_id, slot) DO UPDATE SET cost = s.cost + excluded.cost
"""


@dataclass(frozen=True)
class HeartbeatReport:
    active_tasks: int = 0
    current_task: str = ""
    uptime_seconds: int = 0
    error_rate: float = 0
    sample_error: str = ""
    wedged: bool = False
    capabilities: dict[str, Any] | None = None  # None: as they were
    monthly_spend: int = 0  # cents


class AlreadyRegistered(Conflict):
    pass


@transaction.atomic
def register(
    workspace_id: UUID,
    *,
    authenticated: bool,
    url: str | None = None,
    card: dict[str, Any] | None = None,
    delivery_mode: str = "",
) -> tuple[Workspace, str | None]:
    """Store where an agent is and mark it online. Returns the workspace, and its token if it never had one."""
    workspace = Workspace.objects.find(workspace_id, lock=True)
    first = not workspace.tokens.exists()
    if not authenticated and workspace.external and not first:
        raise AlreadyRegistered(f"{workspace.name} is already registered.")
    if not authenticated and Workspace.objects.announced().filter(pk=workspace_id).exists():
        raise Unauthenticated("This workspace's registration is not open; register with the admin token.")
    _save_details(workspace, url, card, delivery_mode)
    fresh = {"error_rate": 0, "runtime_state": "", "sample_error": ""}
    Workspace.objects.filter(pk=workspace_id).update(last_heartbeat=Now(), backoff_until=None, **fresh)
    status.mark_online(workspace_id, "Its agent registered.", expected={*status.ABSENT, Workspace.Status.DEGRADED})
    return workspace, tokens.issue(workspace_id) if first else None


@transaction.atomic
def update_card(workspace_id: UUID, *, url: str | None = None, card: dict[str, Any] | None = None) -> None:
    _save_details(Workspace.objects.find(workspace_id, lock=True), url, card)


@transaction.atomic
def heartbeat(workspace_id: UUID, beat: HeartbeatReport) -> None:
    """Store what a heartbeat reports. One that changes nothing is one statement, and leaves no event."""
    workspace = _record_beat(workspace_id, beat.uptime_seconds)
    task, error = clean(beat.current_task), clean(beat.sample_error) or ("No reason was given." if beat.wedged else "")
    if (task, error) != (workspace.current_task, workspace.sample_error):
        task, error = (preview(text, status.LONGEST_ERROR) for text in secrets.masker(workspace_id)([task, error]))

    changed = beat.capabilities not in (None, workspace.capabilities)
    if changed:
        workspace.capabilities = beat.capabilities
        workspace.ceiling_seconds = configuration.ceiling(workspace)
        workspace.save(update_fields=["capabilities", "ceiling_seconds"])
    if (task, beat.active_tasks) != (workspace.current_task, workspace.active_tasks):
        workspace.current_task, workspace.active_tasks = task, beat.active_tasks
        workspace.save(update_fields=["current_task", "active_tasks"])
        events.record("TASK_UPDATED", workspace_id, current_task=task, active_tasks=beat.active_tasks)
    if workspace.status in status.ABSENT:
        status.mark_online(workspace_id, "A heartbeat arrived.")
        changed = True
    health = (workspace.error_rate, workspace.sample_error, bool(workspace.runtime_state))
    if changed or health != (beat.error_rate, error, beat.wedged):
        wedge_reason = error if beat.wedged else ""
        status.report_health(workspace_id, error_rate=beat.error_rate, wedge_reason=wedge_reason, sample_error=error)
        workspace.refresh_from_db(fields=["status", "error_rate", "runtime_state", "sample_error"])
    if beat.monthly_spend:
        sql.execute(_SPEND, {"id": workspace_id, "cents": beat.monthly_spend})
    signals.heartbeat_received.send(Workspace, workspace=workspace, active_tasks=beat.active_tasks)


def _record_beat(workspace_id: UUID, uptime: int) -> Workspace:
    """Note the time of the beat, which locks the row. Columns that a beat does not need are deferred."""
    rows = sql.execute(_BEAT, {"id": workspace_id, "uptime": uptime})
    if not rows:
        raise _not_external(Workspace.objects.find(workspace_id))
    row = rows[0]._replace(capabilities=json.loads(rows[0].capabilities))
    return Workspace.from_db(DEFAULT_DB_ALIAS, row._fields, row)


def _save_details(workspace: Workspace, url: str | None, card: dict[str, Any] | None, delivery_mode: str = "") -> None:
    if not workspace.external:
        raise _not_external(workspace)
    lifecycle.set_address(workspace, workspace.url if url is None else url, delivery_mode)
    if card is None and url and "url" in (workspace.agent_card or {}):
        card = {**workspace.agent_card, "url": workspace.url}
    if card is not None and (card := clean(card)) != workspace.agent_card:
        workspace.agent_card = card
        events.record("AGENT_CARD_UPDATED", workspace.id, agent_card=card)
    workspace.save(update_fields=["url", "delivery_mode", "agent_card"])


def _not_external(workspace: Workspace) -> Conflict:
    return Conflict(f"{workspace.name} is a managed workspace; only external ones use the registry.")
