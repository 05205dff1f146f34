from django.db import models

from delegations.models import Delegation
from workspaces.models import Workspace


class Prompt(models.Model):
    """When to look at a workspace's initial or idle prompt next, so that the tick need not read every spec."""

    class Kind(models.TextChoices):
        INITIAL = "initial"
        IDLE = "idle"

    workspace = models.ForeignKey(Workspace, models.CASCADE, related_name="prompts", db_index=False)
    kind = models.CharField(max_length=7, choices=Kind)
    due_at = models.DateTimeField(null=True, db_index=True, help_text="Null once an initial prompt has been sent.")
    delegation = models.OneToOneField(Delegation, models.SET_NULL, null=True, related_name="prompt")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["workspace", "kind"], name="one_prompt_of_a_kind")]

    def __str__(self) -> str:
        return f"{self.kind} prompt"
