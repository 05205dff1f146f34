from django.urls import path

from scheduler.api import health, schedules

ALL = "workspaces/<uuid:workspace_id>/schedules"
ONE = f"{ALL}/<uuid:schedule_id>"

urlpatterns = [
    path(ALL, schedules.Schedules.as_view()),
    path(f"{ALL}/health", health.WorkspaceHealth.as_view()),
    path(ONE, schedules.OneSchedule.as_view()),
    path(f"{ONE}/run", schedules.Run.as_view()),
    path(f"{ONE}/history", schedules.History.as_view()),
    path("schedules/preview", schedules.Preview.as_view()),
    path("admin/schedules/health", health.FleetHealth.as_view()),
]
