from typing import Any
from zoneinfo import ZoneInfo

from django.contrib import admin
from django.db.models import Model, Q
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils import timezone

from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.actions import Action
from molecule.console.admin.base.model_admins import DomainForm, EditableAdmin, ReadOnlyAdmin
from molecule.console.admin.base.site import site
from scheduler import schedules
from scheduler.models import Fire, Prompt, Schedule
from scheduler.models.schedule import EMPTY_ANSWERS_WHEN_STALE, overdue

PREVIEWED = 5
FIRES = 20


def run_now(request: HttpRequest, row: Schedule) -> str:
    fire = schedules.run_now(row.id)
    return f"Fired {row}." if fire.status == Fire.Status.SUBMITTED else f"Not submitted ({fire.status}): {fire.reason}"


def switch_on(request: HttpRequest, row: Schedule) -> str:
    return f"Switched {schedules.update(row.id, enabled=True)} on."


def switch_off(request: HttpRequest, row: Schedule) -> str:
    return f"Switched {schedules.update(row.id, enabled=False)} off."


def delete(request: HttpRequest, row: Schedule) -> HttpResponse:
    schedules.delete(row.id)
    return HttpResponseRedirect(display.url_of(Schedule, "changelist"))


def state(row: Schedule) -> str:
    return "off" if not row.enabled else "overdue" if row.held_up else "stale" if row.stale else "on"


class ScheduleForm(DomainForm):
    class Meta:
        help_texts = {
            "cron_expr": "Minute, hour, day, month and weekday, such as 0 9 * * 1-5; or @hourly, @daily or @weekly.",
            "timezone": "An IANA name, such as Europe/Paris.",
            "prompt": "The task that the workspace is given each time.",
        }


@admin.register(Schedule, site=site)
class ScheduleAdmin(EditableAdmin):
    page_template = "console/schedule.html"
    empty = "No schedules yet. Add one to give a workspace the same task at set times."
    list_display = [
        lists.column("Name", str),
        lists.column("State", lambda row: display.badge(state(row))),
        lists.link("Workspace", "workspace"),
        lists.text("When", "description"),
        lists.ago("Next", "next_run_at"),
        lists.badge("Last", "last_status"),
    ]
    list_filter = [
        lists.states(
            {
                "overdue": overdue,
                "stale": Q(empty_answers__gte=EMPTY_ANSWERS_WHEN_STALE),
                "on": Q(enabled=True),
                "off": Q(enabled=False),
            }
        )
    ]
    list_select_related = autocomplete_fields = ["workspace"]
    ordering = ["-created_at"]
    scopes = ["workspace_id"]
    search_fields = ["name", "workspace__name", "prompt"]
    form = ScheduleForm
    edit_fields = ["name", "cron_expr", "timezone", "prompt", "overlap", "catch_up", "enabled"]
    add_fields = ["workspace", *edit_fields]
    row_actions = {
        "run_now": Action("Run now", run_now, primary=True, bulk=True),
        "switch_on": Action("Switch on", switch_on, lambda row: not row.enabled, bulk=True),
        "switch_off": Action("Switch off", switch_off, lambda row: row.enabled, bulk=True),
        "delete": Action(
            "Delete", delete, permission="scheduler.delete_schedule", confirm="Delete it and its history?"
        ),
    }

    def save(self, form: Any, row: Any) -> Model:
        if row:
            return schedules.update(row.id, **form.changes)
        fields = dict(form.cleaned_data)
        return schedules.create(fields.pop("workspace").id, **fields)

    def describe(self, request: HttpRequest, row: Schedule) -> dict[str, Any]:
        coming = [due.astimezone(ZoneInfo(row.timezone)) for due in row.cron.preview(timezone.now(), PREVIEWED)]
        fires = row.fires.select_related("delegation").defer("delegation__task", "delegation__result")
        return {
            "state": state(row),
            "coming": [(f"{due:%a %d %b %Y, %H:%M %Z}", due) for due in coming],
            "fires": fires.order_by("-due_at")[:FIRES],
        }


@admin.register(Fire, site=site)
class FireAdmin(ReadOnlyAdmin):
    empty = "No schedule has fired yet."
    list_display = [
        lists.ago("Due", "due_at"),
        lists.badge("State", "state"),
        lists.link("Schedule", "schedule"),
        lists.work(),
        lists.column("Took", display.duration, "duration"),
        lists.text("Reason", "reason"),
    ]
    list_select_related = ["schedule", "delegation"]
    deferred = ["schedule__prompt", "delegation__task", "delegation__result"]
    scopes = ["schedule_id"]
    search_fields = ["schedule__name", "status", "reason"]


@admin.register(Prompt, site=site)
class PromptAdmin(ReadOnlyAdmin):
    empty = "No workspace has an initial_prompt or an idle_prompt."
    list_display = ["kind", lists.link("Workspace", "workspace"), lists.ago("Due", "due_at"), lists.work()]
    list_select_related = ["workspace"]
