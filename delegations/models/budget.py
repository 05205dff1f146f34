import uuid
from decimal import Decimal

from django.core.exceptions import ValidationError
from django.core.validators import MinValueValidator
from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from workspaces.models import Workspace

NOT_NEGATIVE = [MinValueValidator(Decimal(0))]


class Budget(models.Model):
    """Limits on a workspace's work, on the work that a caller asks for, or on what one asks of the other."""

    class Period(models.TextChoices):
        """Calendar periods, in UTC; or each tree of delegations that starts at the workspace."""

        DAY = "day"
        WEEK = "week"
        MONTH = "month"
        TREE = "tree"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    workspace = models.ForeignKey(Workspace, models.CASCADE, null=True, blank=True, related_name="budgets")
    caller = models.ForeignKey(Workspace, models.CASCADE, null=True, blank=True, related_name="budgets_as_caller")
    period = models.CharField(max_length=5, choices=Period, default=Period.MONTH)

    max_seconds = models.FloatField(null=True, blank=True, validators=NOT_NEGATIVE)
    max_tokens = models.PositiveBigIntegerField(null=True, blank=True)
    max_cost = models.DecimalField(max_digits=18, decimal_places=6, null=True, blank=True, validators=NOT_NEGATIVE)

    created_at = models.DateTimeField(db_default=Now(), editable=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["workspace", "caller", "period"],
                nulls_distinct=False,
                name="one_budget_a_scope",
                violation_error_message="There is a budget for this workspace, caller and period already.",
            ),
            models.CheckConstraint(
                condition=Q(workspace__isnull=False) | Q(caller__isnull=False),
                name="budget_has_a_scope",
                violation_error_message="A budget needs a workspace, a caller or both.",
            ),
        ]

    def __str__(self) -> str:
        asked = f"what {self.caller} asks" if self.caller else ""
        scope = " of ".join(filter(None, [asked, str(self.workspace or "")]))
        return f"the budget of {scope} for one {self.period}" if scope else "the budget of this tree"

    def clean(self) -> None:
        if self.max_seconds is None and self.max_tokens is None and self.max_cost is None:
            raise ValidationError("A budget needs at least one of max_seconds, max_tokens and max_cost.")


class Price(models.Model):
    """What a million tokens of a model cost, in the operator's currency. A step is priced as it is stored."""

    model = models.CharField(max_length=200, primary_key=True, help_text="As provider:name.")
    input_per_million = models.DecimalField(max_digits=12, decimal_places=6, validators=NOT_NEGATIVE)
    output_per_million = models.DecimalField(max_digits=12, decimal_places=6, validators=NOT_NEGATIVE)

    def __str__(self) -> str:
        return self.model
