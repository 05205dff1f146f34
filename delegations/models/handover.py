from django.db import models
from django.db.models import Q

from delegations.models.approval import Question
from delegations.models.delegation import Delegation


class Handover(models.Model):
    """What is known of a delegation at an external agent, and when to look at it next."""

    delegation = models.OneToOneField(Delegation, models.CASCADE, primary_key=True)
    round = models.PositiveIntegerField(default=0, help_text="Messages that the agent is known to be done with.")
    task_id = models.TextField(blank=True, help_text="The agent's A2A task, while it may still be running.")
    context_id = models.TextField(blank=True, help_text="Of that task.")
    question = models.ForeignKey(Question, models.SET_NULL, null=True, help_text="Whose answer that task waits for.")
    awaits_reply = models.BooleanField(default=False, help_text="A reply that names no delegation may end it.")
    stop_settled = models.BooleanField(default=False, help_text="The request to stop this turn has had its answer.")
    due_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [models.Index(fields=["due_at"], condition=Q(due_at__isnull=False), name="handover_due")]

    def __str__(self) -> str:
        return self.message_id

    @property
    def message_id(self) -> str:
        """The same in every retry, so that the agent can tell a repeat from new work."""
        return f"{self.delegation_id}-{self.round}" if self.round else str(self.delegation_id)
