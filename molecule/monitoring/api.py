"""GET /admin/attention."""

from typing import Any

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from molecule.monitoring import attention
from molecule.monitoring.queries import watchdog_jobs
from workspaces.api.base import ApiView


class NeedSerializer(serializers.Serializer[Any]):
    id = serializers.UUIDField(
        source="subject.pk", allow_null=True, help_text="Of the workspace, delegation, approval or schedule, if any."
    )
    workspace_id = serializers.UUIDField(source="workspace.id", allow_null=True)
    workspace_name = serializers.CharField(source="workspace.name", allow_null=True)
    what = serializers.CharField(allow_blank=True)
    reason = serializers.CharField(allow_blank=True)
    since = serializers.DateTimeField(allow_null=True)


class NeedGroupSerializer(serializers.Serializer[Any]):
    kind = serializers.ChoiceField(list(attention.KINDS), source="kind.name")
    title = serializers.CharField(source="kind.title")
    total = serializers.IntegerField()
    needs = NeedSerializer(many=True, help_text=f"The first {attention.SHOWN}.")


class PassSerializer(serializers.Serializer[Any]):
    name = serializers.CharField()
    title = serializers.CharField()
    age_seconds = serializers.FloatField(allow_null=True)
    late = serializers.BooleanField()
    report = serializers.DictField(child=serializers.IntegerField())


class AttentionSerializer(serializers.Serializer[Any]):
    groups = NeedGroupSerializer(many=True)
    watchdog = PassSerializer(many=True)


class Attention(ApiView):
    @extend_schema(responses=AttentionSerializer)
    def get(self, request: Request) -> Response:
        """What needs a person, as on the console's front page."""
        return Response(AttentionSerializer({"groups": attention.groups(), "watchdog": watchdog_jobs()}).data)
