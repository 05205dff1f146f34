import uuid
from typing import Self

from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from delegations.models.delegation import Delegation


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
