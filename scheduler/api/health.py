from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from scheduler import clock
from scheduler.api.serializers import ScheduleHealth
from scheduler.firing.batch import reason_not_to_fire
from scheduler.models import Schedule
from workspaces.api.base import ApiView, MayTalk, PageQuery


class WorkspaceHealth(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(parameters=[PageQuery], responses=ScheduleHealth(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        rows = Schedule.objects.filter(workspace=self.workspace).with_overdue()
        return self.page(rows, ScheduleHealth, "created_at", "id")


class FleetQuery(PageQuery):
    overdue = serializers.BooleanField(default=False, help_text="List only those that are overdue.")


class FleetRow(serializers.Serializer[Schedule]):
    workspace_id = serializers.UUIDField()
    workspace_name = serializers.CharField(source="workspace.name")
    schedule_id = serializers.UUIDField(source="id")
    schedule_name = serializers.CharField(source="name", allow_blank=True)
    cron_expr = serializers.CharField()
    last_run_at = serializers.DateTimeField(allow_null=True)
    last_status = serializers.CharField(allow_blank=True)
    last_error = serializers.CharField(allow_blank=True)
    expected_next_run = serializers.DateTimeField(source="next_run_at")
    overdue = serializers.BooleanField()
    status = serializers.SerializerMethodField(help_text="ok, never_run or stale.")
    stale_threshold_seconds = serializers.SerializerMethodField(help_text="Two of its periods.")

    def get_status(self, schedule: Any) -> str:
        if schedule.overdue or schedule.stale or self._missed_two_runs(schedule):
            return "stale"
        return "ok" if schedule.last_run_at else "never_run"

    def get_stale_threshold_seconds(self, schedule: Schedule) -> int:
        times = schedule.cron.preview(self.context["now"], 3)
        return round((times[-1] - times[0]).total_seconds())

    def _missed_two_runs(self, schedule: Schedule) -> bool:
        since = max(schedule.updated_at, schedule.last_run_at or schedule.updated_at)
        judged_at: datetime = self.context["now"] - timedelta(seconds=settings.TICK_OVERDUE_S)
        return not reason_not_to_fire(schedule.workspace) and schedule.cron.preview(since, 2)[-1] < judged_at


class FleetHealth(ApiView):
    @extend_schema(parameters=[FleetQuery], responses=FleetRow(many=True))
    def get(self, request: Request) -> Response:
        """Every schedule that is switched on."""
        rows = Schedule.objects.filter(enabled=True).with_overdue().select_related("workspace").defer("workspace__spec")
        if self.query(FleetQuery)["overdue"]:
            rows = rows.overdue()
        return self.page(rows, FleetRow, "created_at", "id", now=clock.now())
