"""A delegation as the API and webhooks show it."""

from typing import Any

from rest_framework import serializers

from delegations.features import budgets
from delegations.features.warnings import warnings_of
from delegations.ledger.incidents import obstacles
from delegations.models import Delegation, Outcome, Status


class UsageSerializer(serializers.Serializer[Any]):
    input_tokens = serializers.IntegerField(help_text="Includes those read from and written to the cache.")
    output_tokens = serializers.IntegerField(help_text="Includes thinking.")
    thinking_tokens = serializers.IntegerField()
    cache_read_tokens = serializers.IntegerField()
    cache_write_tokens = serializers.IntegerField()


class DelegationSerializer(serializers.Serializer[Delegation]):
    id = serializers.UUIDField()
    source_id = serializers.UUIDField(allow_null=True)
    target_id = serializers.UUIDField()
    parent_id = serializers.UUIDField(allow_null=True)
    retry_of = serializers.UUIDField(source="retry_of_id", allow_null=True)
    context_id = serializers.CharField(source="conversation")
    task = serializers.CharField(allow_blank=True)
    priority = serializers.IntegerField()
    status = serializers.ChoiceField(Status.choices)
    outcome = serializers.ChoiceField(Outcome.choices, allow_null=True)
    result = serializers.CharField(allow_blank=True, allow_null=True)
    error = serializers.CharField(allow_null=True)
    warning = serializers.CharField(allow_null=True, default=None, help_text="What it waits for, or what was amiss.")
    held = serializers.BooleanField(default=False, help_text="It waits until a fault is mended, and then goes on.")
    waiting_behind = serializers.ListField(
        child=serializers.UUIDField(), default=list, help_text="While it is stuck: later messages of its conversation."
    )
    version = serializers.CharField(allow_null=True, help_text="The deployed version that it began on.")
    turns = serializers.IntegerField()
    usage = UsageSerializer()
    cost = serializers.FloatField(
        allow_null=True, default=None, help_text="Of its own steps; null if one has no price."
    )
    unpriced_models = serializers.ListField(child=serializers.CharField(), default=list)
    deadline = serializers.DateTimeField()
    last_heartbeat = serializers.DateTimeField(allow_null=True)
    created_at = serializers.DateTimeField()
    started_at = serializers.DateTimeField(allow_null=True)
    finished_at = serializers.DateTimeField(allow_null=True)

    def to_representation(self, instance: Delegation) -> dict[str, Any]:
        result = instance.result if instance.result or instance.status == Status.COMPLETED else None
        absent_as_null = {"outcome": instance.outcome or None, "error": instance.error or None, "result": result}
        absent_as_null["version"] = instance.version or None
        shown, bill = super().to_representation(instance), budgets.bill_of(instance)
        shown["usage"] |= {"cache_read_tokens": bill.cache_read_tokens, "cache_write_tokens": bill.cache_write_tokens}
        cost = None if bill.cost is None else float(bill.cost)
        obstacle = obstacles.obstacle_of(instance)
        warning = " ".join(filter(None, [obstacle.warning, *warnings_of(instance)]))
        shown |= {"warning": warning or None, "held": obstacle.held}
        shown["waiting_behind"] = [str(later) for later in obstacle.behind]
        return shown | absent_as_null | {"cost": cost, "unpriced_models": list(bill.unpriced_models)}
