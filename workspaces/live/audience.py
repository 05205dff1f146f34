"""Which events a workspace may see."""

from uuid import UUID

from django.db.models import Q

from workspaces.live.listener import EVERYTHING, Topic
from workspaces.models import Event, Workspace
from workspaces.models.event import EventQuerySet
from workspaces.state import tree

# What those who may talk to a workspace learn of it. Its work, messages and activity are its own.
PUBLIC = (*(f"WORKSPACE_{status.name}" for status in Workspace.Status), "AGENT_CARD_UPDATED", "AGENT_MOVED")
# What the workspace that asked for a delegation learns of it.
FOR_THE_SOURCE = (
    "DELEGATION_QUESTION",
    "DELEGATION_QUESTION_CLOSED",
    "DELEGATION_SENT",
    "DELEGATION_STATUS",
    "DELEGATION_COMPLETE",
    "DELEGATION_FAILED",
)


def visible_to(workspace_id: UUID | None) -> EventQuerySet:
    """Return the events that it may see, as the tree stands now. None is the admin, who sees all."""
    if workspace_id is None:
        return Event.objects.all()
    others = list(tree.reachable(Workspace.objects.find(workspace_id), removed=True).values_list("id", flat=True))
    shared = Q(name__in=PUBLIC) | Q(name__in=FOR_THE_SOURCE, payload__source_id=str(workspace_id))
    return Event.objects.filter(Q(workspace=workspace_id) | shared, workspace__in=[workspace_id, *others])


def topics_of(workspace_id: UUID | None) -> list[Topic]:
    return [EVERYTHING] if workspace_id is None else [workspace_id, *PUBLIC, *FOR_THE_SOURCE]
