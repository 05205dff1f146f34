"""A delegation as the API and webhooks show it."""

from typing import Any

from rest_framework import serializers

from delegations.models import Delegation, Outcome, Status


class UsageSerializer(serializers.Serializer[Any]):
    input_tokens = serializers.IntegerField()
    output_tokens = serializers.IntegerField(help_text="Includes thinking.")
    thinking_tokens = serializers.IntegerField()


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
    turns = serializers.IntegerField()
    usage = UsageSerializer()
    deadline = serializers.DateTimeField()
    last_heartbeat = serializers.DateTimeField(allow_null=True)
    created_at = serializers.DateTimeField()
    started_at = serializers.DateTimeField(allow_null=True)
    finished_at = serializers.DateTimeField(allow_null=True)

    def to_representation(self, instance: Delegation) -> dict[str, Any]:
        result = instance.result if instance.result or instance.status == Status.COMPLETED else None
        absent_as_null = {"outcome": instance.outcome or None, "error": instance.error or None, "result": result}
        return super().to_representation(instance) | absent_as_null
