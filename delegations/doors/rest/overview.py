"""The ledger in the shape of the existing platform's admin routes."""

from typing import Any

from django.db.models import Count
from django.db.models.functions import Coalesce, Greatest, Left
from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.models import Delegation, Status
from delegations.models.delegation import FINAL, IN_FLIGHT, OPEN, has_status
from workspaces.api.base import ApiView

PREVIEW = 1024  # characters, so at most the 4096 bytes that clients allow for


class OverviewQuery(serializers.Serializer[Any]):
    status = serializers.ChoiceField(["in_flight", *Status.values], default="in_flight")
    limit = serializers.IntegerField(min_value=1, max_value=1000, default=100)


class OverviewRow(serializers.Serializer[Any]):
    delegation_id = serializers.UUIDField(source="id")
    caller_id = serializers.UUIDField(source="source_id", allow_null=True)
    callee_id = serializers.UUIDField(source="target_id")
    task_preview = serializers.CharField(allow_blank=True)
    status = serializers.ChoiceField(Status.choices)
    deadline = serializers.DateTimeField()
    retry_count = serializers.SerializerMethodField()
    created_at = serializers.DateTimeField()
    updated_at = serializers.DateTimeField()
    last_heartbeat = serializers.DateTimeField(required=False)
    result_preview = serializers.CharField(required=False)
    error_detail = serializers.CharField(source="error", required=False)

    def get_retry_count(self, delegation: Delegation) -> int:
        return max(delegation.turns - 1, 0)

    def to_representation(self, instance: Delegation) -> dict[str, Any]:
        row = super().to_representation(instance)
        return {name: value for name, value in row.items() if value or self.fields[name].required or value == 0}


class OverviewSerializer(serializers.Serializer[Any]):
    delegations = OverviewRow(many=True)
    count = serializers.IntegerField()
    status = serializers.CharField()
    limit = serializers.IntegerField()


class Overview(ApiView):
    @extend_schema(parameters=[OverviewQuery], responses=OverviewSerializer)
    def get(self, request: Request) -> Response:
        """Delegations of one status, newest first."""
        query = self.query(OverviewQuery)
        statuses = IN_FLIGHT if query["status"] == "in_flight" else [query["status"]]
        rows = Delegation.objects.filter(has_status(*statuses)).defer("task", "result").order_by("-created_at")
        shown = rows.annotate(
            task_preview=Left("task", PREVIEW),
            result_preview=Left("result", PREVIEW),
            updated_at=Coalesce("finished_at", Greatest("last_heartbeat", "queued_at")),
        )[: query["limit"]]
        return Response(OverviewSerializer({"delegations": shown, "count": len(shown), **query}).data)


class Stats(ApiView):
    @extend_schema(responses=inline_serializer("Stats", {name: serializers.IntegerField() for name in Status.values}))
    def get(self, request: Request) -> Response:
        """How many delegations have each status."""
        counts = dict.fromkeys(Status.values, 0)
        for statuses in (OPEN, FINAL):  # each has an index of its own
            counts.update(Delegation.objects.filter(has_status(*statuses)).values_list("status").annotate(n=Count("*")))
        return Response(counts)
