import json
import uuid

from django.db import models
from django.db.models.functions import Now

from workspaces.infrastructure import cipher
from workspaces.models.workspace import Workspace


class Deploy(models.Model):
    """One request to put an agent or a team on a version, and what became of it."""

    class Status(models.TextChoices):
        CHECKING = "checking"
        LIVE = "live"
        REPLACED = "replaced"
        FAILED = "failed"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    org = models.TextField(help_text="The name by which later deploys find the same workspaces.")
    version = models.CharField(max_length=64)
    plan = models.JSONField(help_text="What its files come to, without the secrets.")
    ciphertext = cipher.CiphertextField(blank=True, help_text="The secrets that it is to set; erased when it ends.")
    workspaces = models.ManyToManyField(Workspace, related_name="deploys")
    previous = models.ForeignKey(
        "self", models.SET_NULL, null=True, related_name="+", help_text="Where a rollback goes from here."
    )

    status = models.CharField(max_length=10, choices=Status, default=Status.CHECKING)
    error = models.TextField(blank=True)
    outcome = models.JSONField(default=dict, help_text="What it created and updated.")
    created_at = models.DateTimeField(db_default=Now())
    live_at = models.DateTimeField(null=True, help_text="When it last went live.")

    class Meta:
        indexes = [models.Index(fields=["created_at"], condition=models.Q(status="checking"), name="deploy_checking")]
        constraints = [
            models.UniqueConstraint(fields=["org"], condition=models.Q(status="live"), name="one_live_deploy_an_org")
        ]

    def __str__(self) -> str:
        return f"{self.version[:12]} of {self.org}"

    @property
    def secrets(self) -> list[dict[str, str]]:
        """Those for each workspace of the plan, in its order."""
        return list(json.loads(cipher.decrypt(self.ciphertext, "of this deploy")))


class Check(models.Model):
    """The building and loading of one agent of a deploy, which a worker does under a lease."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    deploy = models.ForeignKey(Deploy, models.CASCADE, related_name="checks")
    place = models.PositiveIntegerField(help_text="Of its workspace in the plan.")
    workspace_id = models.UUIDField(help_text="Whose secrets it gets. There is no such row before a first deploy.")
    name = models.CharField(max_length=255)
    spec = models.JSONField()
    route = models.CharField(max_length=100)

    attempts = models.PositiveSmallIntegerField(default=0, help_text="Also the fence: only the latest may write.")
    worker = models.CharField(max_length=255, blank=True)
    lease_until = models.DateTimeField(db_default=Now())
    woken_at = models.DateTimeField(null=True)
    served_at = models.DateTimeField(db_default=Now(), help_text="When a worker that could take it was last seen.")
    progress = models.TextField(blank=True)
    passed = models.BooleanField(null=True)

    def __str__(self) -> str:
        return self.name
