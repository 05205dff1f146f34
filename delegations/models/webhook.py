import uuid

from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from delegations.models.delegation import Delegation
from workspaces.infrastructure.cipher import CiphertextField


class Webhook(models.Model):
    """One message in the outbox. It is written in the transaction of what it tells, and sent afterwards."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    url = models.CharField(max_length=2000)
    type = models.CharField(max_length=60)
    body = models.TextField()
    headers = CiphertextField(blank=True, help_text="Encrypted, since they may hold the receiver's credentials.")
    delegation_id = models.UUIDField(null=True)

    attempts = models.PositiveSmallIntegerField(default=0)
    due_at = models.DateTimeField(null=True, db_default=Now(), help_text="Null once delivered or given up.")
    delivered_at = models.DateTimeField(null=True)
    error = models.TextField(blank=True)
    created_at = models.DateTimeField(db_default=Now(), db_index=True)

    class Meta:
        indexes = [models.Index(fields=["due_at"], condition=Q(due_at__isnull=False), name="webhook_due")]

    def __str__(self) -> str:
        return self.type


class PushConfig(models.Model):
    """Where an A2A client wants to be told of a task. Written by delegations.features.a2a.notifications."""

    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="push_configs", db_index=False)
    name = models.CharField(max_length=255, help_text="The id that the client knows it by.")
    version = models.CharField(max_length=3, help_text="Of A2A, which decides the form of a notification.")
    ciphertext = CiphertextField(help_text="The config as JSON; it holds the client's credentials.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["delegation", "name"], name="push_config_is_named_once")]

    def __str__(self) -> str:
        return self.name
