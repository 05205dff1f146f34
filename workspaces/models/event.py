from django.db import models
from django.db.models.functions import Now


class Event(models.Model):
    """Something that happened, and why. A trigger announces each new row to those who follow live."""

    name = models.CharField(max_length=40)
    # No constraint: checking one would lock the workspace's row for every step of every turn.
    workspace = models.ForeignKey(
        "Workspace", models.CASCADE, related_name="events", db_constraint=False, db_index=False
    )
    delegation_id = models.UUIDField(null=True)
    reason = models.TextField(blank=True, db_default="")
    payload = models.JSONField(default=dict)
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        indexes = [
            models.Index(fields=["workspace", "id"], name="event_of_workspace"),
            models.Index(fields=["delegation_id", "id"], name="event_of_delegation"),
        ]

    def __str__(self) -> str:
        return self.name
