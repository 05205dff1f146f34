"""The ledger in the shape of the existing platform's queue routes."""

from typing import Any
from uuid import UUID

from django.http import HttpResponseBase
from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors.a2a import compatibility
from delegations.features import teams
from delegations.features.a2a import stale, tasks, v03
from delegations.models import Status
from workspaces.api.base import ApiView, MayTalk, failures

STATUSES = {
    Status.QUEUED: "queued",
    Status.COMPLETED: "completed",
    Status.FAILED: "failed",
    Status.CANCELLED: "dropped",
}


class QueueItem(serializers.Serializer[Any]):
    queue_id = serializers.UUIDField()
    workspace_id = serializers.UUIDField()
    status = serializers.ChoiceField([*STATUSES.values(), "dispatched"])
    priority = serializers.IntegerField()
    attempts = serializers.IntegerField()
    enqueued_at = serializers.DateTimeField()
    expires_at = serializers.DateTimeField()
    last_error = serializers.CharField(required=False)
    dispatched_at = serializers.DateTimeField(required=False)
    completed_at = serializers.DateTimeField(required=False)
    response_body = serializers.DictField(required=False, help_text="What `message/send` would have answered.")


class StaleQuery(serializers.Serializer[Any]):
    max_age_minutes = serializers.IntegerField(min_value=1, max_value=10**6, default=60)
    workspace_id = serializers.UUIDField(required=False)


class QueueStatus(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(responses=QueueItem)
    def get(self, request: Request, workspace_id: UUID, delegation_id: UUID) -> HttpResponseBase:
        """What has become of a message that was queued."""
        visible = teams.visible_to(self.caller.workspace_id).filter(target=self.workspace)
        if not (row := visible.filter(pk=delegation_id).first()):
            return failures.error(404, f"There is no queued message {delegation_id}.", retryable=True)
        item = {
            "queue_id": row.id,
            "workspace_id": row.target_id,
            "status": STATUSES.get(Status(row.status), "dispatched"),
            "priority": row.priority,
            "attempts": row.turns,
            "enqueued_at": row.created_at,
            "expires_at": row.deadline,
            "last_error": row.error or None,
            "dispatched_at": row.started_at,
            "completed_at": row.finished_at,
        }
        if row.status == Status.COMPLETED:
            result = compatibility.with_reply_parts(v03.task(tasks.read(row.id, self.platform_url)))
            item["response_body"] = {"jsonrpc": "2.0", "id": str(row.id), "result": result}
        return Response(QueueItem({name: value for name, value in item.items() if value is not None}).data)


class DropStale(ApiView):
    @extend_schema(
        parameters=[StaleQuery],
        request=None,
        responses=inline_serializer("Dropped", {"dropped": serializers.IntegerField()}),
    )
    def post(self, request: Request) -> Response:
        """Cancel work that has been queued for long, unless some of it has been done."""
        return Response({"dropped": stale.drop(**self.query(StaleQuery))})
