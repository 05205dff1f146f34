"""The warnings that an agent's turns have put on their work, such as that a setting had no effect."""

from typing import Any

from django.contrib.postgres.expressions import ArraySubquery
from django.db.models import OuterRef, QuerySet

from delegations.models import Delegation
from workspaces.models import Event

MOST_READ = 20


def with_warnings(delegations: QuerySet[Delegation]) -> QuerySet[Delegation]:
    return delegations.annotate(warned=ArraySubquery(_texts(OuterRef("pk"))))


def warnings_of(delegation: Delegation) -> list[str]:
    """List each once, although every turn may give it. For many delegations, use `with_warnings` first."""
    if (texts := getattr(delegation, "warned", None)) is None:
        texts = _texts(delegation.id) if delegation.turns else ()
    return list(dict.fromkeys(map(str, filter(None, texts))))


def _texts(delegation_id: Any) -> QuerySet[Event, Any]:
    notes = Event.objects.filter(delegation_id=delegation_id, name="DELEGATION_NOTE", reason="warning")
    return notes.order_by("id").values_list("payload__why", flat=True)[:MOST_READ]
