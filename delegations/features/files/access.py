"""Who may read which file."""

from uuid import UUID

from django.db.models import Q, QuerySet

from delegations.features import teams
from delegations.models import Delegation, File


def visible_to(workspace_id: UUID | None) -> QuerySet[File]:
    """Return what a workspace uploaded, and the files of the delegations that it may see. None is the admin."""
    if workspace_id is None:
        return File.objects.all()
    return File.objects.filter(
        Q(attachments__delegation__in=teams.visible_to(workspace_id)) | Q(uploader_id=workspace_id)
    )


def in_scope_of(delegation: Delegation) -> QuerySet[File]:
    """Return what a turn may open: the files of its conversation, and of the children that it has made in it."""
    conversation = Delegation.objects.in_conversation_of(delegation)
    return File.objects.filter(
        Q(attachments__delegation__in=conversation) | Q(attachments__delegation__parent__in=conversation)
    )
