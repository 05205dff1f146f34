from uuid import UUID

from django.utils.functional import cached_property
from drf_spectacular.utils import extend_schema
from rest_framework.fields import DateTimeField
from rest_framework.request import Request
from rest_framework.response import Response

from scheduler import clock, schedules
from scheduler.api import serializers
from scheduler.cron import Cron
from scheduler.models import Fire, Schedule
from workspaces.api.base import AnyToken, ApiView, Done, OwnWorkspaceView, PageQuery
from workspaces.errors import TooMany


class Schedules(OwnWorkspaceView):
    @extend_schema(parameters=[PageQuery], responses=serializers.ScheduleSerializer(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        rows = Schedule.objects.filter(workspace=self.workspace).with_overdue()
        return self.page(rows, serializers.ScheduleSerializer, "created_at", "id")

    @extend_schema(request=serializers.NewSchedule, responses={201: serializers.Saved})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        return _saved(schedules.create(workspace_id, **self.body(serializers.NewSchedule)), "created", 201)


class ScheduleView(OwnWorkspaceView):
    @cached_property
    def schedule(self) -> Schedule:
        return Schedule.objects.filter(workspace=self.workspace).with_overdue().find(self.kwargs["schedule_id"])


class OneSchedule(ScheduleView):
    @extend_schema(responses=serializers.ScheduleSerializer)
    def get(self, request: Request, workspace_id: UUID, schedule_id: UUID) -> Response:
        return Response(serializers.ScheduleSerializer(self.schedule).data)

    @extend_schema(request=serializers.ScheduleChange, responses=serializers.Saved)
    def patch(self, request: Request, workspace_id: UUID, schedule_id: UUID) -> Response:
        return _saved(schedules.update(self.schedule.id, **self.body(serializers.ScheduleChange)), "updated", 200)

    @extend_schema(responses={200: Done})
    def delete(self, request: Request, workspace_id: UUID, schedule_id: UUID) -> Response:
        schedules.delete(self.schedule.id)
        return Response({"status": "deleted"})


class Run(ScheduleView):
    @extend_schema(request=None, responses=serializers.Fired)
    def post(self, request: Request, workspace_id: UUID, schedule_id: UUID) -> Response:
        """Fire it now. Its overlap policy applies, and its next due time stays."""
        fire = schedules.run_now(self.schedule.id)
        if fire.status == Fire.Status.ERROR:  # a live workspace refuses only when its queue is full
            raise TooMany(fire.reason)
        status = "fired" if fire.delegation_id else "skipped"
        answer = {"status": status, "reason": fire.reason, "delegation_id": fire.delegation_id}
        return Response(answer | {"workspace_id": workspace_id, "prompt": fire.schedule.prompt})


class History(ScheduleView):
    page_query = serializers.HistoryQuery

    @extend_schema(parameters=[serializers.HistoryQuery], responses=serializers.FireSerializer(many=True))
    def get(self, request: Request, workspace_id: UUID, schedule_id: UUID) -> Response:
        """Its fires, newest first."""
        fires = self.schedule.fires.select_related("delegation").defer("delegation__result")
        return self.page(fires, serializers.FireSerializer, "-due_at")


class Preview(ApiView):
    permission_classes = [AnyToken]

    @extend_schema(
        parameters=[serializers.PreviewQuery], responses={200: {"type": "array", "items": {"type": "string"}}}
    )
    def get(self, request: Request) -> Response:
        """The next times of a cron expression."""
        query = self.query(serializers.PreviewQuery)
        times = Cron(query["cron_expr"], query["timezone"]).preview(query.get("after") or clock.now(), query["count"])
        return Response([DateTimeField().to_representation(due) for due in times])


def _saved(schedule: Schedule, status: str, code: int) -> Response:
    saved = {"id": schedule.id, "status": status, "next_run_at": schedule.next_run_at}
    return Response(serializers.Saved(saved).data, code)
