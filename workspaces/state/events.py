"""The record of what happened. workspaces.live follows it."""

from typing import Any
from uuid import UUID

from molecule_runtime.text import clean
from workspaces.models import Event


def record(
    name: str, workspace_id: UUID, /, *, delegation_id: UUID | None = None, reason: str = "", **payload: Any
) -> Event:
    """Store an event, in the transaction of the change that it tells of. Ids and times in it become strings."""
    return Event.objects.create(
        name=name, workspace_id=workspace_id, delegation_id=delegation_id, reason=clean(reason), payload=clean(payload)
    )
