from django.db import models
from django.db.models.functions import Now

from workspaces.models import Workspace


class Incident(models.Model):
    """One cause of a passing or mendable fault, however much work it holds up."""

    id = models.UUIDField(primary_key=True, editable=False, help_text="Follows from the cause.")
    mendable = models.BooleanField(help_text="Or else it passes by itself.")
    detail = models.TextField()
    since = models.DateTimeField(db_default=Now())
    alarmed = models.BooleanField(db_default=False)
    probes = models.PositiveIntegerField(db_default=0)
    probe_at = models.DateTimeField(db_default=Now(), help_text="When one turn may find out whether it is over.")

    def __str__(self) -> str:
        return self.detail


class Hold(models.Model):
    """A workspace that has met an incident. It starts no turn, on one worker or on any, except the incident's probe."""

    incident = models.ForeignKey(Incident, models.CASCADE, related_name="holds", db_index=False)
    # No constraint: checking one would lock the workspace after its delegation.
    workspace = models.ForeignKey(Workspace, models.CASCADE, related_name="holds", db_constraint=False)
    worker = models.CharField(max_length=255, blank=True, help_text="Empty when no other worker would do better.")
    revision = models.PositiveIntegerField(help_text="Of the workspace. A newer one may have mended it.")
    detail = models.TextField()
    partial = models.BooleanField(db_default=False, help_text="Other work got past it, so only the stuck rows wait.")
    probes = models.PositiveIntegerField(db_default=0)
    probed_id = models.UUIDField(null=True, help_text="The stuck row that was queued as the probe, if one was.")
    met_at = models.DateTimeField(db_default=Now())
    probe_since = models.DateTimeField(null=True, help_text="The first turn to start after this is the probe.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["incident", "workspace", "worker"], name="one_hold_a_place")]

    def __str__(self) -> str:
        return self.detail
