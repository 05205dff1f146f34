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

    @classmethod
    def beat(cls, name: str, **report: Any) -> None:
        pulse = cls(name=name, report=report)
        cls.objects.bulk_create([pulse], update_conflicts=True, unique_fields=["name"], update_fields=["at", "report"])
