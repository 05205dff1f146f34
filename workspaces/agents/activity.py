"""A workspace's log, and the inbox within it."""

from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import QuerySet

from molecule_runtime.text import preview
from workspaces.errors import Gone
from workspaces.infrastructure import sql
from workspaces.models import Activity, Workspace
from workspaces.setup import secrets
from workspaces.state import events

LOGGED = "ACTIVITY_LOGGED"
TEXTS = ("method", "summary", "status", "error_detail", "data", "request_body", "response_body")


@transaction.atomic
def log(workspace_id: UUID, activity_type: str, **fields: Any) -> Activity:
    """Add a row to the log. `fields` are those of Activity; the workspace's secrets are masked in them."""
    mask = secrets.masker(workspace_id)
    fields |= {name: mask(fields[name]) for name in TEXTS if name in fields}
    # Rows of one workspace commit in the order of their numbers, so a cursor never passes one that is yet to appear.
    sql.execute("SELECT pg_advisory_xact_lock(hashtextextended(%(log)s, 0))", {"log": f"activity {workspace_id}"})
    row = Activity.objects.create(workspace_id=workspace_id, activity_type=activity_type, **fields)
    events.record(LOGGED, workspace_id, activity_id=row.id, activity_type=activity_type, summary=preview(row.summary))
    return row


def deliver(workspace_id: UUID, text: str, *, sender: Workspace | None = None, **fields: Any) -> Activity:
    """Put a message in the inbox, from another workspace or else from a person."""
    data = {"source": "canvas_user", **fields.pop("data", {}), "text": text}
    if sender:  # last, because `data` may hold what the sender wrote
        data |= {"source": "peer_agent", "source_id": str(sender.id)}
        data |= {"peer_name": sender.name, "peer_role": sender.role}
    summary = _summary(workspace_id, text)
    defaults = {"method": "message/send", "summary": summary, "source_id": sender and sender.id}
    return log(workspace_id, Activity.Type.A2A_RECEIVE, target_id=workspace_id, data=data, **defaults | fields)


def close(workspace_id: UUID, delegation_id: UUID) -> None:
    """Take a delegation's messages out of the inbox, or an agent that lost its cursor would do the work again."""
    Activity.objects.filter(workspace=workspace_id, delegation_id=delegation_id).update(closed=True)


@transaction.atomic
def notify(
    workspace: Workspace, message: str, attachments: list[dict[str, Any]] | None = None, **fields: Any
) -> Activity:
    """Log an agent's message to the people who watch it. It counts as sent, so it never comes back in the inbox."""
    data = {"text": message, "attachments": attachments or []}
    fields |= {"method": "notify", "source_id": workspace.id, "summary": _summary(workspace.id, message)}
    row = log(workspace.id, Activity.Type.A2A_SEND, data=data, **fields)
    events.record(
        "AGENT_MESSAGE",
        workspace.id,
        delegation_id=row.delegation_id,
        message=row.data["text"],
        attachments=row.data["attachments"],
        workspace_id=workspace.id,
        name=workspace.name,
    )
    return row


def since(workspace_id: UUID, cursor: UUID) -> QuerySet[Activity]:
    rows = Activity.objects.filter(workspace=workspace_id)
    sequence = rows.filter(id=cursor).values_list("sequence", flat=True).first()
    if sequence is None:
        raise Gone("since_id is not in this workspace's activity any more; ask again without it.")
    return rows.filter(sequence__gt=sequence)


def _summary(workspace_id: UUID, text: str) -> str:
    return preview(secrets.masker(workspace_id)(text))  # masked first, or the cut could leave half a secret
