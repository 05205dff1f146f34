from django.db import models
from django.db.models.functions import Now


class Archive(models.Model):
    """The stored files of a version. The row comes before the bytes, so that what a crash leaves is pruned."""

    version = models.CharField(max_length=64, primary_key=True, help_text="The hash of its content.")
    uploaded_at = models.DateTimeField(db_default=Now())

    def __str__(self) -> str:
        return self.version

    @property
    def path(self) -> str:
        return f"versions/{self.version}.tar.gz"


class PastSpec(models.Model):
    """A workspace as it last was on a version that is no longer live, for the work that began on that one."""

    workspace = models.ForeignKey("Workspace", models.CASCADE, related_name="past_specs", db_index=False)
    version = models.CharField(max_length=64, blank=True, help_text="Empty for a folder that was not deployed.")
    spec = models.JSONField()
    route = models.CharField(max_length=100)
    ceiling_seconds = models.FloatField()
    replaced_at = models.DateTimeField(db_default=Now())

    class Meta:
        constraints = [models.UniqueConstraint(fields=["workspace", "version"], name="one_past_spec_a_version")]

    def __str__(self) -> str:
        return f"{self.workspace_id} on {self.version or 'its folder'}"
