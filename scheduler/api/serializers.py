from datetime import datetime, timedelta
from typing import Any

from rest_framework import serializers

from delegations.doors.rest.webhooks import WebhookUrl
from scheduler.models import Fire, Schedule
from workspaces.api.base import PageQuery, Strict


class ScheduleChange(Strict):
    name = serializers.CharField(required=False, allow_blank=True)
    cron_expr = serializers.CharField(required=False)
    timezone = serializers.CharField(required=False, allow_blank=True, help_text="An IANA zone; UTC by default.")
    prompt = serializers.CharField(required=False, trim_whitespace=False)
    enabled = serializers.BooleanField(required=False)
    overlap = serializers.ChoiceField(Schedule.Overlap.values, required=False)
    catch_up = serializers.ChoiceField(Schedule.CatchUp.values, required=False)
    webhook_url = WebhookUrl(help_text="Gets the result of each fire, signed.")

    def validate_timezone(self, name: str) -> str:
        return name or "UTC"


class NewSchedule(ScheduleChange):
    cron_expr = serializers.CharField()
    prompt = serializers.CharField(trim_whitespace=False)


class Saved(serializers.Serializer[Any]):
    id = serializers.UUIDField()
    status = serializers.CharField()
    next_run_at = serializers.DateTimeField(allow_null=True)


class ScheduleHealth(serializers.ModelSerializer[Schedule]):
    """All that a peer may see, which leaves out the prompt."""

    name = serializers.CharField(allow_blank=True)
    stale = serializers.BooleanField()
    overdue = serializers.BooleanField()

    class Meta:
        model = Schedule
        fields = [
            *("id", "name", "enabled", "last_run_at", "next_run_at", "run_count", "last_status", "last_error"),
            *("stale", "overdue"),
        ]


class ScheduleSerializer(ScheduleHealth):
    workspace_id = serializers.UUIDField()
    description = serializers.CharField()
    webhook_url = serializers.CharField(source="options.webhook_url", allow_null=True)

    class Meta:
        model = Schedule
        fields = [
            *ScheduleHealth.Meta.fields,
            *("workspace_id", "cron_expr", "timezone", "description", "prompt", "overlap", "catch_up", "source"),
            *("webhook_url", "created_at", "updated_at"),
        ]


class Fired(serializers.Serializer[Any]):
    status = serializers.ChoiceField(["fired", "skipped"])
    reason = serializers.CharField(allow_blank=True)
    workspace_id = serializers.UUIDField()
    delegation_id = serializers.UUIDField(allow_null=True)
    prompt = serializers.CharField()


class HistoryQuery(PageQuery):
    limit = serializers.IntegerField(min_value=1, default=20, help_text="More than 1000 counts as 1000.")


class FireSerializer(serializers.Serializer[Fire]):
    timestamp = serializers.DateTimeField(source="fired_at")
    due_at = serializers.DateTimeField()
    manual = serializers.BooleanField()
    status = serializers.CharField(source="state", help_text="Until it has ended, the status of its delegation.")
    error_detail = serializers.CharField(source="reason", allow_blank=True)
    duration_ms = serializers.SerializerMethodField()
    delegation_id = serializers.UUIDField(allow_null=True)
    request = serializers.SerializerMethodField()

    def get_duration_ms(self, fire: Fire) -> int | None:
        return None if fire.duration is None else fire.duration // timedelta(milliseconds=1)

    def get_request(self, fire: Fire) -> dict[str, str]:
        asked = {"prompt": fire.delegation.task} if fire.delegation else {}
        return {"schedule_id": str(fire.schedule_id), "schedule_name": fire.schedule.name, **asked}


class PreviewQuery(serializers.Serializer[Any]):
    cron_expr = serializers.CharField(max_length=255)
    timezone = serializers.CharField(default="UTC")
    after = serializers.DateTimeField(required=False, help_text="Now, by default.")
    count = serializers.IntegerField(min_value=1, max_value=1000, default=5)

    def validate_after(self, moment: datetime) -> datetime:
        if not 1970 <= moment.year < 3000:
            raise serializers.ValidationError("Must be in the years 1970 to 2999.")
        return moment
