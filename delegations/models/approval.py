import uuid
from typing import Self

from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from delegations.models.delegation import Delegation
from workspaces.models import Workspace


class ApprovalQuerySet(models.QuerySet["Approval"]):
    def pending(self) -> Self:
        return self.filter(status=Approval.Status.PENDING)


class Approval(models.Model):
    """Something that an agent may do only if a person agrees. Written by delegations.features.approvals alone."""

    class Status(models.TextChoices):
        PENDING = "pending"
        APPROVED = "approved"
        DENIED = "denied"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    workspace = models.ForeignKey(Workspace, models.CASCADE, related_name="approvals", db_index=False)
    delegation = models.ForeignKey(Delegation, models.SET_NULL, null=True, related_name="approvals")
    task_id = models.CharField(max_length=255, blank=True, help_text="Its delegation's id, or the agent's own label.")
    action = models.TextField()
    reason = models.TextField(blank=True)
    context = models.JSONField(default=dict, help_text="For a tool call: the tool and its arguments.")

    status = models.CharField(max_length=8, choices=Status, default=Status.PENDING)
    decided_by = models.CharField(max_length=255, blank=True)
    note = models.TextField(blank=True, help_text="What the agent is told with the decision.")

    created_at = models.DateTimeField(db_default=Now())
    expires_at = models.DateTimeField()
    decided_at = models.DateTimeField(null=True)

    objects = ApprovalQuerySet.as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["workspace", "created_at"], name="approval_of_workspace"),
            models.Index(fields=["created_at"], name="approval_by_age"),
            models.Index(fields=["expires_at"], condition=Q(status="pending"), name="approval_pending"),
        ]
        constraints = [
            models.CheckConstraint(
                condition=Q(status="pending", decided_at=None) | (~Q(status="pending") & Q(decided_at__isnull=False)),
                name="approval_has_a_time_when_decided",
            )
        ]

    def __str__(self) -> str:
        return self.action

    @property
    def pending(self) -> bool:
        return self.status == self.Status.PENDING


class QuestionQuerySet(models.QuerySet["Question"]):
    def open(self) -> Self:
        return self.filter(closed_at=None)


class Question(models.Model):
    """What an agent asks of whoever gave it its task. Written by delegations.features.approvals.questions alone."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="questions")
    text = models.TextField()
    answer = models.TextField(blank=True, help_text="Empty if it was closed without one.")

    created_at = models.DateTimeField(db_default=Now())
    expires_at = models.DateTimeField()
    closed_at = models.DateTimeField(null=True)

    objects = QuestionQuerySet.as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["created_at"], name="question_by_age"),
            models.Index(fields=["expires_at"], condition=Q(closed_at=None), name="question_open"),
        ]

    def __str__(self) -> str:
        return self.text
