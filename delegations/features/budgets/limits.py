"""The limits of a budget on the wire, wherever they are given."""

from decimal import Decimal
from typing import Any

from rest_framework import serializers

from workspaces.api.base import Strict

LIMITS = ("max_seconds", "max_tokens", "max_cost")


class Money(serializers.FloatField):
    """A JSON number that is kept as it was written, to six decimal places."""

    def __init__(self, max_value: float = 10**11, **options: Any) -> None:
        super().__init__(min_value=0, max_value=max_value, **options)

    def to_internal_value(self, data: Any) -> Any:
        number = super().to_internal_value(data)
        return Decimal(f"{number:.6f}")


class Limits(Strict):
    max_seconds = serializers.FloatField(min_value=0, max_value=10**12, required=False, allow_null=True)
    max_tokens = serializers.IntegerField(min_value=0, max_value=10**15, required=False, allow_null=True)
    max_cost = Money(required=False, allow_null=True, help_text="In the currency of the prices.")


class TreeLimits(Limits):
    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        if not (given := {name: float(limit) for name, limit in attrs.items() if limit is not None}):
            raise serializers.ValidationError(f"Give at least one of {', '.join(LIMITS)}.")
        return given
