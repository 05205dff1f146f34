"""Waiting costs nothing: the turn ends, and the row is queued again when all that it waits for has arrived.

Everything here holds the lock of the waiting row, as the end of a turn does, so an arrival is never missed.
"""

from uuid import UUID

from django.db import transaction

from delegations import status
from delegations.models import Delegation, Status, Wait


def begin(delegation_id: UUID, kind: Wait.Kind, subject: UUID) -> None:
    """Call it with the row locked, having seen under that lock that the subject has not arrived."""
    Wait.objects.bulk_create([Wait(delegation_id=delegation_id, kind=kind, subject=subject)], ignore_conflicts=True)


@transaction.atomic(savepoint=False)
def end(delegation_id: UUID, subject: UUID, reason: str) -> None:
    """Call it in the transaction in which the subject arrives."""
    list(Delegation.objects.locked().filter(pk=delegation_id).values_list("id"))
    waits = Wait.objects.filter(delegation=delegation_id)
    if waits.filter(subject=subject).delete()[0] and not waits.exists():
        status.move(delegation_id, Status.QUEUED, reason, expected=[Status.WAITING])
