"""The platform's own bookkeeping."""

from django.contrib import admin
from django_celery_beat.models import PeriodicTask

from delegations.models import Handover, Hold, Incident, Instance, PeriodicJob, Wait, Worker
from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.model_admins import ReadOnlyAdmin
from molecule.console.admin.base.site import site


@admin.register(Worker, site=site)
class WorkerAdmin(ReadOnlyAdmin):
    empty = "No worker has reported. Start one with `molecule worker`."
    list_display = [
        lists.text("Name", "name"),
        lists.column("Runtimes", ", ".join, "runtimes"),
        "slots",
        "isolation",
        lists.ago("Started", "started_at"),
        lists.ago("Last seen", "seen_at"),
        lists.ago("Stalled", "stalled_at"),
    ]
    ordering = ["-seen_at"]


@admin.register(Instance, site=site)
class InstanceAdmin(ReadOnlyAdmin):
    empty = "No molecule-runtime process has attached to a workspace."
    list_display = [lists.text("Name", "name"), lists.link("Workspace", "workspace"), lists.ago("Since", "attached_at")]
    list_select_related = ["workspace"]
    ordering = ["workspace_id"]


@admin.register(PeriodicJob, site=site)
class PeriodicJobAdmin(ReadOnlyAdmin):
    empty = "No periodic job has run. Check beat and the control worker."
    list_display = [
        lists.text("Job", "name"),
        lists.ago("Last pass", "at"),
        lists.column("Report", display.counts, "report"),
    ]
    ordering = ["name"]


@admin.register(Incident, site=site)
class IncidentAdmin(ReadOnlyAdmin):
    empty = "No outage, and no fault that waits to be mended, holds up any work."
    list_display = [
        lists.text("Cause", "detail"),
        lists.column("Kind", lambda row: "mendable" if row.mendable else "passing"),
        lists.ago("Since", "since"),
        lists.ago("Next probe", "probe_at"),
    ]
    ordering = ["since"]


@admin.register(Hold, site=site)
class HoldAdmin(ReadOnlyAdmin):
    empty = "No workspace waits for the end of an incident."
    list_display = [lists.text("Cause", "detail"), lists.link("Workspace", "workspace"), "worker"]
    list_select_related = ["workspace"]
    ordering = ["id"]


@admin.register(Wait, site=site)
class WaitAdmin(ReadOnlyAdmin):
    empty = "No delegation waits for a child or a person."
    list_display = ["kind", lists.work(), "subject", lists.ago("Since", "created_at"), lists.ago("Expires", "until")]
    scopes = ["delegation_id"]


@admin.register(Handover, site=site)
class HandoverAdmin(ReadOnlyAdmin):
    empty = "No work has gone to an external agent."
    list_display = [lists.text("Message", "message_id"), lists.work(), "task_id", lists.ago("Next look", "due_at")]
    ordering = ["delegation_id"]


@admin.register(PeriodicTask, site=site)
class PeriodicTaskAdmin(ReadOnlyAdmin):
    """Shows beat's entries. Beat writes them from the settings at each start, so an edit would not last."""

    empty = "Beat has not started yet."
    list_display = [
        lists.text("Name", "name"),
        lists.text("Interval", "interval"),
        lists.ago("Last run", "last_run_at"),
    ]
    list_select_related = ["interval"]
    ordering = ["name"]
