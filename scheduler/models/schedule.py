import uuid
from datetime import timedelta
from typing import Self

from django.conf import settings
from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from scheduler.cron import Cron
from workspaces.errors import NotFound, Refused
from workspaces.models import Workspace
from workspaces.models.workspace import ONE_LINE

EMPTY_ANSWERS_WHEN_STALE = 3


def overdue() -> Q:
    """Match a schedule that the tick has not come for, or whose fire waited until the next due time was skipped."""
    unfired = Q(next_run_at__lt=Now() - timedelta(seconds=settings.TICK_OVERDUE_S))
    return Q(enabled=True) & (unfired | Q(held_up=True))


class ScheduleQuerySet(models.QuerySet["Schedule"]):
    def overdue(self) -> Self:
        return self.filter(overdue())

    def with_overdue(self) -> Self:
        return self.annotate(overdue=models.ExpressionWrapper(overdue(), models.BooleanField()))

    def stale(self) -> Self:
        return self.filter(empty_answers__gte=EMPTY_ANSWERS_WHEN_STALE)

    def locked(self, *, skip_locked: bool = False) -> Self:
        """Lock the rows. A delegation is locked before the schedule that fired it."""
        return self.select_for_update(no_key=True, of=["self"], skip_locked=skip_locked)

    def find(self, schedule_id: uuid.UUID) -> "Schedule":
        try:
            return self.get(pk=schedule_id)
        except Schedule.DoesNotExist:
            raise NotFound(f"There is no schedule {schedule_id}.") from None


class Schedule(models.Model):
    """A prompt that a workspace is given at the times of a cron expression."""

    class Source(models.TextChoices):
        TEMPLATE = "template"
        RUNTIME = "runtime"

    class Overlap(models.TextChoices):
        QUEUE = "queue"
        SKIP = "skip"
        REPLACE = "replace"

    class CatchUp(models.TextChoices):
        LATEST = "latest"
        SKIP = "skip"
        ALL = "all"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    workspace = models.ForeignKey(Workspace, models.CASCADE, related_name="schedules")
    name = models.CharField(max_length=255, blank=True, validators=[ONE_LINE])
    cron_expr = models.CharField("cron expression", max_length=255)
    timezone = models.CharField(max_length=64, default="UTC")
    prompt = models.TextField()
    enabled = models.BooleanField(default=True)
    overlap = models.CharField(
        max_length=7, choices=Overlap, default=Overlap.QUEUE, help_text="When an earlier fire has not ended."
    )
    catch_up = models.CharField(
        max_length=6, choices=CatchUp, default=CatchUp.LATEST, help_text="When due times passed during downtime."
    )
    options = models.JSONField(default=dict, blank=True, help_text="Passed to each of its delegations.")
    source = models.CharField(max_length=8, choices=Source, default=Source.RUNTIME, editable=False)

    next_run_at = models.DateTimeField(null=True, editable=False)
    last_run_at = models.DateTimeField(null=True, editable=False, help_text="When a fire last reached the ledger.")
    run_count = models.PositiveBigIntegerField(db_default=0, editable=False, help_text="Skips count too.")
    last_status = models.CharField(max_length=10, db_default="", editable=False, help_text="Of the last to end.")
    last_error = models.TextField(db_default="", editable=False)
    empty_answers = models.PositiveIntegerField(db_default=0, editable=False, help_text="How many in a row.")
    held_up = models.BooleanField(db_default=False, editable=False, help_text="A fire waited past the next due time.")

    created_at = models.DateTimeField(db_default=Now(), editable=False)
    updated_at = models.DateTimeField(db_default=Now(), editable=False)

    objects = ScheduleQuerySet.as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["next_run_at"], name="schedule_by_due_time"),
            models.Index(fields=["created_at"], name="schedule_by_age"),
        ]
        constraints = [
            models.CheckConstraint(
                condition=Q(enabled=True, next_run_at__isnull=False) | Q(enabled=False, next_run_at=None),
                name="schedule_has_a_due_time_when_enabled",
            )
        ]

    def __str__(self) -> str:
        return self.name or self.cron_expr

    @property
    def cron(self) -> Cron:
        return Cron(self.cron_expr, self.timezone)

    @property
    def description(self) -> str:
        try:
            return self.cron.describe()
        except Refused as refusal:  # zones are sometimes withdrawn
            return str(refusal)

    @property
    def stale(self) -> bool:
        return self.empty_answers >= EMPTY_ANSWERS_WHEN_STALE
