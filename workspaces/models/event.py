from datetime import timedelta
from typing import Self

from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.db.models import F, Func, Q, Value
from django.db.models.functions import Now

# How far back a follower looks for an event whose transaction committed late.
LATE_EVENTS = 10_000
LATE_TIME = timedelta(minutes=1)


class EventQuerySet(models.QuerySet["Event"]):
    def after(self, event_id: int) -> Self:
        """Return all that a follower may have missed if the last event it saw was this one, oldest first.

        Ids are drawn before the commit, so a lower one can appear later. Such an event was written by a transaction
        that the writer of `event_id` could not yet see.
        """
        last = Event.objects.filter(pk=event_id).values("transaction", "snapshot", "created_at").first()
        if last is None:
            return self.filter(pk__gt=event_id).order_by("pk")
        committed_before = Func(
            F("transaction"),
            Value(last["snapshot"]),
            template="pg_visible_in_snapshot(%(expressions)s::pg_snapshot)",
            arg_joiner="::text::xid8, ",
            output_field=models.BooleanField(),
        )
        late = Q(created_at__gt=last["created_at"] - LATE_TIME) & ~Q(transaction=last["transaction"])
        late &= ~Q(committed_before)
        return self.filter(Q(pk__gt=event_id) | late, pk__gt=event_id - LATE_EVENTS).order_by("pk")


class Event(models.Model):
    """Something that happened, and why. A trigger announces each new row to those who follow live."""

    name = models.CharField(max_length=40)
    # No constraint: checking one would lock the workspace's row for every step of every turn.
    workspace = models.ForeignKey(
        "Workspace", models.CASCADE, related_name="events", db_constraint=False, db_index=False
    )
    delegation_id = models.UUIDField(null=True)
    reason = models.TextField(blank=True, db_default="")
    payload = models.JSONField(default=dict, encoder=DjangoJSONEncoder)
    created_at = models.DateTimeField(db_default=Now())

    transaction = models.BigIntegerField(editable=False, db_default=Func(template="pg_current_xact_id()::text::bigint"))
    snapshot = models.TextField(editable=False, db_default=Func(template="pg_current_snapshot()::text"))

    objects = EventQuerySet.as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["workspace", "id"], name="event_of_workspace"),
            models.Index(fields=["delegation_id", "id"], name="event_of_delegation"),
        ]

    def __str__(self) -> str:
        return self.name
