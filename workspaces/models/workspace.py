import uuid
from typing import Self

from django.db import models
from django.db.models.functions import Now

from molecule_runtime.spec import AgentSpec


class WorkspaceQuerySet(models.QuerySet["Workspace"]):
    def live(self) -> Self:
        return self.exclude(status=Workspace.Status.REMOVED)


class Workspace(models.Model):
    """One agent, with a place in the tree."""

    class Status(models.TextChoices):
        """Written by workspaces.status alone."""

        ONLINE = "online"
        DEGRADED = "degraded"
        FAILED = "failed"
        PAUSED = "paused"
        AWAITING_AGENT = "awaiting_agent"
        OFFLINE = "offline"
        REMOVED = "removed"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    parent = models.ForeignKey("self", models.PROTECT, null=True, blank=True, related_name="children")
    name = models.CharField(max_length=255)
    role = models.CharField(max_length=1000, blank=True)
    runtime = models.CharField(max_length=100, default="builtin")
    max_concurrent_tasks = models.PositiveSmallIntegerField(default=1)

    config_path = models.TextField(blank=True)
    overrides = models.JSONField(default=dict, blank=True, help_text="Fields that win over config.yaml.")
    spec = models.JSONField(default=dict, editable=False, help_text="The last good reading of both.")
    problems = models.JSONField(default=list, editable=False, help_text="What preflight says stops all work.")
    revision = models.PositiveIntegerField(default=1, editable=False, help_text="Runners of an older one are replaced.")

    status = models.CharField(max_length=20, choices=Status, default=Status.ONLINE, editable=False)
    status_reason = models.TextField(blank=True, editable=False)
    runtime_state = models.CharField(max_length=20, blank=True, editable=False)
    sample_error = models.TextField(blank=True, editable=False)
    error_rate = models.FloatField(default=0, editable=False)
    backoff_until = models.DateTimeField(null=True, editable=False, help_text="No turn starts before this.")

    created_at = models.DateTimeField(db_default=Now(), editable=False)

    objects = WorkspaceQuerySet.as_manager()

    def __str__(self) -> str:
        return self.name

    @property
    def external(self) -> bool:
        return self.runtime == "external"

    @property
    def agent_spec(self) -> AgentSpec:
        return AgentSpec.model_validate(self.spec)
