from datetime import timedelta
from typing import Self

from django.conf import settings
from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models.functions import Now


class WorkerQuerySet(models.QuerySet["Worker"]):
    def live(self) -> Self:
        return self.filter(seen_at__gt=Now() - timedelta(seconds=settings.LEASE_S), stalled_at=None)

    def lately_stalled(self) -> Self:
        return self.filter(stalled_at__gt=Now() - timedelta(hours=1))


class Worker(models.Model):
    """A process that runs turns, as it last described itself. Or the record of a worker that stalled."""

    name = models.CharField(max_length=255, primary_key=True)
    runtimes = ArrayField(models.CharField(max_length=100))
    slots = models.PositiveIntegerField()
    isolation = models.CharField(max_length=20, db_default="", help_text="The best that its machine gives in full.")
    isolation_gaps = ArrayField(models.TextField(), db_default=[], help_text="What its agents are not kept from.")
    started_at = models.DateTimeField(db_default=Now())
    seen_at = models.DateTimeField(db_default=Now())
    stalled_at = models.DateTimeField(null=True, help_text="When it found that it took no messages, and exited.")

    objects = WorkerQuerySet.as_manager()

    def __str__(self) -> str:
        return self.name


class Instance(models.Model):
    """The one `molecule-runtime` process that may take a workspace's turns: the one that started last."""

    workspace = models.OneToOneField("workspaces.Workspace", models.CASCADE, primary_key=True)
    name = models.CharField(max_length=200)
    attached_at = models.DateTimeField(db_default=Now())

    def __str__(self) -> str:
        return self.name
