from typing import Self

from django.db import models
from django.db.models import Q
from django.db.models.functions import Now, TruncMonth


class SpendingQuerySet(models.QuerySet["Spending"]):
    def this_month(self) -> Self:
        return self.filter(day__gte=TruncMonth(Now(), output_field=models.DateField()))


class Spending(models.Model):
    """What the turns that ended on one day have used. A trigger adds each turn in the statement that ends it.

    There is a row for each slot, so that turns which run side by side never wait for each other here.
    """

    # No constraint: checking one would lock the workspace's row.
    workspace = models.ForeignKey(
        "Workspace", models.CASCADE, related_name="spending", db_constraint=False, db_index=False
    )
    day = models.DateField()
    source_id = models.UUIDField(null=True)
    slot = models.PositiveSmallIntegerField(null=True, help_text="Null for what an external agent says it has spent.")

    seconds = models.FloatField(db_default=0)
    tokens = models.PositiveBigIntegerField(db_default=0)
    cost = models.DecimalField(max_digits=30, decimal_places=12, db_default=0)

    objects = SpendingQuerySet.as_manager()

    class Meta:
        verbose_name_plural = "spending"
        indexes = [
            models.Index(fields=["source_id", "day"], condition=Q(source_id__isnull=False), name="spending_of_source")
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["workspace", "day", "source_id", "slot"], nulls_distinct=False, name="one_spending_a_day"
            )
        ]

    def __str__(self) -> str:
        return f"Spending of {self.day}"
