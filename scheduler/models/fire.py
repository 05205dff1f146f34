from datetime import timedelta

from django.db import models
from django.db.models import Q

from delegations.models import Delegation
from scheduler.models.schedule import Schedule


class Fire(models.Model):
    """One due time of a schedule, and what became of it."""

    class Status(models.TextChoices):
        SUBMITTED = "submitted"
        OK = "ok"
        STALE = "stale"
        ERROR = "error"
        CANCELLED = "cancelled"
        SKIPPED = "skipped"

    schedule = models.ForeignKey(Schedule, models.CASCADE, related_name="fires", db_index=False)
    due_at = models.DateTimeField()
    manual = models.BooleanField(default=False, help_text="Asked for with “run now”.")
    delegation = models.OneToOneField(Delegation, models.SET_NULL, null=True, related_name="fire")
    status = models.CharField(max_length=10, choices=Status)
    reason = models.TextField(blank=True)
    fired_at = models.DateTimeField()
    finished_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [models.Index(fields=["schedule"], condition=Q(finished_at=None), name="fire_unfinished")]
        constraints = [models.UniqueConstraint(fields=["schedule", "due_at"], name="one_fire_a_due_time")]

    def __str__(self) -> str:
        return f"Fire due {self.due_at:%Y-%m-%d %H:%M:%S} UTC"

    @property
    def state(self) -> str:
        """Its status once it has ended, and until then that of its delegation."""
        return self.delegation.status if self.finished_at is None and self.delegation else self.status

    @property
    def duration(self) -> timedelta | None:
        return self.finished_at - self.fired_at if self.finished_at else None
