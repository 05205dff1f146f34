"""Clears a queue of work that nobody will want any more."""

from datetime import timedelta
from uuid import UUID

from django.db import transaction
from django.db.models.functions import Now

from delegations import ledger
from delegations.models import Delegation

MOST_DROPPED = 10_000


def drop(max_age_minutes: int, workspace_id: UUID | None = None) -> int:
    """Cancel what has been queued for longer than that, unless some of it has been done. Returns how many."""
    old = Delegation.objects.queued().filter(queued_at__lt=Now() - timedelta(minutes=max_age_minutes))
    stale = old.filter(checkpoint__isnull=True).exclude(handover__round__gt=0)
    if workspace_id:
        stale = stale.filter(target=workspace_id)
    dropped = 0
    for delegation_id in list(stale.values_list("id", flat=True)[:MOST_DROPPED]):
        with transaction.atomic():
            if stale.filter(pk=delegation_id).locked().values_list("id").first():
                ledger.cancel(delegation_id, f"dropped after more than {max_age_minutes} minutes in the queue")
                dropped += 1
    return dropped
