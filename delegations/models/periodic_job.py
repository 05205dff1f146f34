from typing import Any

from django.db import models
from django.db.models.functions import Now


class Pulse(models.Model):
    """The latest pass of one periodic job. This is how the watchdog is watched."""

    name = models.CharField(max_length=40, primary_key=True)
    at = models.DateTimeField(db_default=Now())
    report = models.JSONField(default=dict)

    def __str__(self) -> str:
        return self.name

    @staticmethod
    def record(name: str, **report: Any) -> None:
        """Note that the job has just made a pass."""
        job = Pulse(name=name, report=report)
        Pulse.objects.bulk_create([job], update_conflicts=True, unique_fields=["name"], update_fields=["at", "report"])


# Django derives the table, the permissions and the console's address from the class's name, and those are stored.
PeriodicJob = Pulse
