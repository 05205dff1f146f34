"""Tracks what a row waits for. Its turn ends, and it is queued again when all of that has arrived.

Everything here holds the lock of the waiting row, as the end of a turn does, so an arrival is never missed.

Time spent waiting for a person counts against no deadline, neither the row's nor its ancestors'. Each is moved at
once by the longest that the wait can last, and what was not needed is taken back when it ends.
"""

from datetime import datetime
from uuid import UUID

from django.db import transaction

from delegations.ledger import status
from delegations.models import Delegation, Status, Wait
from workspaces.infrastructure import sql

# `excused_until` is how far the deadline allows for waiting already, so waits that overlap count once.
_EXTEND = """
UPDATE delegations_delegation d SET
    excused_until = CASE WHEN latest.until IS NOT NULL THEN greatest(latest.until, statement_timestamp()) END,
    deadline = CASE WHEN finished_at IS NOT NULL THEN deadline ELSE deadline + make_interval(secs => extract(epoch FROM
        greatest(latest.until, statement_timestamp()) - coalesce(excused_until, statement_timestamp())
    )) END
FROM (
    SELECT greatest(
        (SELECT max(until) FROM delegations_wait WHERE delegation_id = %(id)s),
        (SELECT max(excused_until) FROM delegations_delegation WHERE parent_id = %(id)s)
    ) AS until
) latest
WHERE d.id = %(id)s
RETURNING parent_id
"""


def lock(delegation_id: UUID) -> None:
    list(Delegation.objects.locked().filter(pk=delegation_id).values_list("id"))


def begin(delegation_id: UUID, kind: Wait.Kind, subject: UUID, until: datetime | None = None) -> None:
    """Record that a row waits for a child or a person.

    Call it with the row locked, having seen under that lock that the subject has not arrived. A wait for a person
    needs `until`, the time at which its caller will end it at the latest.
    """
    wait = Wait(delegation_id=delegation_id, kind=kind, subject=subject, until=until)
    Wait.objects.bulk_create([wait], ignore_conflicts=True)
    if kind is Wait.Kind.PERSON:
        extend_deadlines(delegation_id)


@transaction.atomic(savepoint=False)
def end(delegation_id: UUID, subject: UUID, reason: str) -> None:
    """End a wait, and queue the row if that was its last. Call it in the transaction in which the subject arrives."""
    lock(delegation_id)
    waits = Wait.objects.filter(delegation=delegation_id)
    if not (wait := waits.filter(subject=subject).first()):
        return
    wait.delete()
    if wait.kind == Wait.Kind.PERSON:
        extend_deadlines(delegation_id)
    if not waits.exists():
        status.move(delegation_id, Status.QUEUED, reason, expected=[Status.WAITING])


def extend_deadlines(delegation_id: UUID | None) -> None:
    """Move its deadline, and those of its ancestors, for the waits for a person that are open below them."""
    while delegation_id:
        lock(delegation_id)  # in a statement of its own, so that the next sees what a sibling has just committed
        delegation_id = next((row.parent_id for row in sql.execute(_EXTEND, {"id": delegation_id})), None)
