import uuid

from django.db import models
from django.db.models.functions import Now


class Activity(models.Model):
    """A line of a workspace's log. Those of type `a2a_receive` are its inbox. Written by workspaces.agents.activity."""

    class Type(models.TextChoices):
        A2A_SEND = "a2a_send"
        A2A_RECEIVE = "a2a_receive"
        TASK_UPDATE = "task_update"
        AGENT_LOG = "agent_log"
        SKILL_PROMOTION = "skill_promotion"
        MEMORY_WRITE = "memory_write"
        DELEGATION = "delegation"
        CRON_RUN = "cron_run"
        ERROR = "error"

    sequence = models.BigAutoField(primary_key=True)
    id = models.UUIDField(default=uuid.uuid4, unique=True, editable=False)
    workspace = models.ForeignKey("Workspace", models.CASCADE, related_name="activity", db_index=False)
    activity_type = models.CharField(max_length=20, choices=Type)
    source_id = models.UUIDField(null=True, blank=True, help_text="Empty for a person.")
    target_id = models.UUIDField(null=True, blank=True)
    delegation_id = models.UUIDField(null=True, blank=True)
    method = models.CharField(max_length=100, blank=True)
    summary = models.TextField(blank=True)
    status = models.CharField(max_length=20, default="ok")
    error_detail = models.TextField(blank=True)
    duration_ms = models.PositiveIntegerField(null=True, blank=True)
    data = models.JSONField(default=dict, blank=True, help_text="Of a message: its text and its sender.")
    request_body = models.JSONField(null=True, blank=True)
    response_body = models.JSONField(null=True, blank=True)
    seen = models.BooleanField(db_default=False, editable=False, help_text="A message that its agent has fetched.")
    closed = models.BooleanField(default=False, editable=False, help_text="A message that needs no answer any more.")
    created_at = models.DateTimeField(db_default=Now(), editable=False)

    class Meta:
        verbose_name_plural = "activity"
        indexes = [models.Index(fields=["workspace", "sequence"], name="activity_of_workspace")]

    def __str__(self) -> str:
        return self.summary or self.activity_type
