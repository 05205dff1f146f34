from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import Q, QuerySet
from django.db.models.functions import Now
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces import live
from workspaces.agents import activity
from workspaces.api.base import Done, OwnWorkspaceView, PageQuery, Strict, optional_text
from workspaces.errors import Forbidden
from workspaces.models import Activity, Workspace
from workspaces.state import signals

LONGEST_WAIT_S = 60
ENDS_A_WAIT = {activity.LOGGED, "WORKSPACE_TOKEN_REVOKED", "WORKSPACE_REMOVED"}


class ActivityQuery(PageQuery):
    type = serializers.ChoiceField(Activity.Type.values, required=False, help_text="`a2a_receive` is the inbox.")
    source = serializers.ChoiceField(["canvas", "agent"], required=False, help_text="From a person, or a workspace.")  # type: ignore[assignment]
    peer_id = serializers.UUIDField(required=False, help_text="From or to this workspace.")
    since_id = serializers.UUIDField(required=False, help_text="Only later rows.")
    since_secs = serializers.IntegerField(min_value=1, max_value=30 * 86400, required=False)
    before_ts = serializers.DateTimeField(required=False)
    wait = serializers.FloatField(min_value=0, max_value=LONGEST_WAIT_S, default=0, help_text="Seconds, for a row.")


class ActivitySerializer(serializers.ModelSerializer[Activity]):
    workspace_id = serializers.UUIDField()
    data = serializers.DictField(help_text="Of a message: `text`, `source`, `peer_name`, `peer_role`.")  # type: ignore[assignment]

    class Meta:
        model = Activity
        exclude = ["sequence", "workspace", "seen", "closed"]


class NewActivity(Strict):
    activity_type = serializers.ChoiceField(Activity.Type.values)
    method = optional_text(max_length=100)
    summary = optional_text()
    status = optional_text(max_length=20)
    error_detail = optional_text()
    source_id = serializers.UUIDField(allow_null=True, required=False)
    target_id = serializers.UUIDField(allow_null=True, required=False)
    duration_ms = serializers.IntegerField(min_value=0, max_value=2**31 - 1, allow_null=True, required=False)
    request_body = serializers.JSONField(allow_null=True, required=False)
    metadata = serializers.JSONField(allow_null=True, required=False, help_text="Another name for request_body.")
    response_body = serializers.JSONField(allow_null=True, required=False)


class NoticeAttachment(Strict):
    uri = serializers.CharField()
    name = serializers.CharField()
    mimeType = serializers.CharField(allow_blank=True, required=False)
    size = serializers.IntegerField(min_value=0, required=False)


class Notice(Strict):
    message = serializers.CharField(trim_whitespace=False)
    attachments = serializers.ListField(child=NoticeAttachment(), max_length=100, allow_null=True, required=False)
    delegation_id = serializers.UUIDField(allow_null=True, required=False, help_text="The work that this answers.")


class ActivityLog(OwnWorkspaceView):
    @extend_schema(parameters=[ActivityQuery], responses=ActivitySerializer(many=True))
    async def get(self, request: Request, workspace_id: UUID) -> Response:
        """Newest first; but the inbox, and any list with `since_id`, is oldest first."""
        query = self.query(ActivityQuery)
        forwards = "since_id" in query or query.get("type") == Activity.Type.A2A_RECEIVE

        def read() -> Response | None:
            self.caller.confirm()
            page = self.page(self.rows(query), ActivitySerializer, "sequence" if forwards else "-sequence")
            if not self.caller.is_admin and (work := [row["id"] for row in page.data if row["delegation_id"]]):
                Activity.objects.filter(id__in=work, seen=False).update(seen=True)
            return page if page.data else None

        return await live.until(read, [workspace_id], timeout=query["wait"], names=ENDS_A_WAIT) or Response([])

    @extend_schema(request=NewActivity, responses=Done)
    def post(self, request: Request, workspace_id: UUID) -> Response:
        fields = {name: value for name, value in self.body(NewActivity).items() if value not in (None, "")}
        if not self.caller.speaks_for(fields.get("source_id", workspace_id)):
            raise Forbidden("source_id: A workspace cannot log in another's name.")
        fields.setdefault("request_body", fields.pop("metadata", None))
        activity.log(self.workspace.id, data={"text": fields.get("summary", "")}, **fields)
        return Response({"status": "logged"})

    def rows(self, query: dict[str, Any]) -> QuerySet[Activity]:
        rows = self.workspace.activity.all()
        if "since_id" in query:
            rows = activity.since(self.workspace.id, query["since_id"])
        if "type" in query:
            rows = rows.filter(activity_type=query["type"])
        if query.get("type") == Activity.Type.A2A_RECEIVE and not self.caller.is_admin:
            rows = rows.filter(closed=False)
        if "source" in query:
            rows = rows.filter(source_id__isnull=query["source"] == "canvas")
        if "peer_id" in query:
            rows = rows.filter(Q(source_id=query["peer_id"]) | Q(target_id=query["peer_id"]))
        if "since_secs" in query:
            rows = rows.filter(created_at__gte=Now() - timedelta(seconds=query["since_secs"]))
        if "before_ts" in query:
            rows = rows.filter(created_at__lt=query["before_ts"])
        return rows


class Notify(OwnWorkspaceView):
    @extend_schema(request=Notice, responses=Done)
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """A message from the agent to the people who watch it. It ends the work that an external agent owes them."""
        body = self.body(Notice)
        answers = body.pop("delegation_id", None)
        with transaction.atomic():
            signals.notified.send(Workspace, workspace=self.workspace, text=body["message"], delegation_id=answers)
            activity.notify(self.workspace, **body)
        return Response({"status": "sent"})
