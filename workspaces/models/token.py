import uuid

from django.db import models
from django.db.models.functions import Now


class Token(models.Model):
    """A workspace's credential. Only its hash is kept."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    # It outlives a purged workspace, so that an agent that still holds it can be told to stop.
    workspace = models.ForeignKey("Workspace", models.SET_NULL, null=True, related_name="tokens")
    digest = models.CharField(max_length=64, unique=True, editable=False)
    prefix = models.CharField(max_length=8, editable=False)
    created_at = models.DateTimeField(db_default=Now(), editable=False)
    last_used_at = models.DateTimeField(null=True, editable=False)
    revoked_at = models.DateTimeField(null=True, editable=False)

    def __str__(self) -> str:
        return f"{self.prefix}…"
