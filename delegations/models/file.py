import uuid

from django.db import models
from django.db.models.functions import Now

from delegations.models.delegation import Delegation
from molecule_runtime.kernel.transcript import FileRef


class File(models.Model):
    """Bytes in Django's storage. It is kept as long as a delegation refers to it."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    uploader_id = models.UUIDField(null=True, help_text="The workspace that sent it; null for a person.")
    name = models.CharField(max_length=255)
    media_type = models.CharField(max_length=255)
    size = models.PositiveBigIntegerField()
    created_at = models.DateTimeField(db_default=Now(), db_index=True)

    def __str__(self) -> str:
        return self.name

    @property
    def path(self) -> str:
        """In storage. No part of it is the sender's choice."""
        return f"{self.id.hex[:2]}/{self.id}"

    @property
    def ref(self) -> FileRef:
        return FileRef(id=str(self.id), name=self.name, media_type=self.media_type, size=self.size)


class Attachment(models.Model):
    """Puts a file in a delegation's scope: one that came with its task, or one that its agent made."""

    class Kind(models.TextChoices):
        INPUT = "input"
        ARTIFACT = "artifact"

    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="attachments", db_index=False)
    file = models.ForeignKey(File, models.PROTECT, related_name="attachments")
    kind = models.CharField(max_length=10, choices=Kind)
    key = models.UUIDField(help_text="A tool call that runs again replaces its artifact, and adds no second one.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["delegation", "key"], name="one_attachment_a_key")]

    def __str__(self) -> str:
        return f"{self.kind} {self.file_id}"
