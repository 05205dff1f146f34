from django.db import models
from django.db.models.functions import Now

from delegations.models.delegation import Delegation


class Wait(models.Model):
    """Something that a delegation cannot go on without. The row is deleted when it arrives."""

    class Kind(models.TextChoices):
        CHILD = "child"
        PERSON = "person"

    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="waits", db_index=False)
    kind = models.CharField(max_length=10, choices=Kind)
    subject = models.UUIDField(help_text="The child, the approval or the question.")
    until = models.DateTimeField(null=True, help_text="When a wait for a person expires.")
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        constraints = [models.UniqueConstraint(fields=["delegation", "subject"], name="one_wait_a_subject")]

    def __str__(self) -> str:
        return f"{self.kind} {self.subject}"
