import re
from typing import Any
from uuid import UUID

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseRedirect
from django.shortcuts import get_object_or_404

from delegations import ledger
from delegations.doors.rest.workdirs import download
from delegations.features import budgets, retrying
from delegations.ledger.incidents.obstacles import obstacle_of
from delegations.models import Delegation, Outcome, Status
from delegations.models.delegation import IN_FLIGHT, RUNNING, has_status
from molecule.console import display, timeline, workdirs
from molecule.console.admin.base import lists
from molecule.console.admin.base.actions import Action, by
from molecule.console.admin.base.model_admins import ReadOnlyAdmin
from molecule.console.admin.base.site import site
from molecule.console.admin.work.files import served
from molecule.monitoring.queries import with_preview
from molecule_runtime.text import clean, preview
from workspaces.errors import Conflict, Refused

RETRIABLE = (Status.STUCK, Status.FAILED, Status.CANCELLED)
VIEW_WORKDIR = "delegations.view_workdirfile"


def retry(request: HttpRequest, row: Delegation) -> str | HttpResponse:
    """Retry it, unless its status forbids that: it may have been ticked among others, or have got a late result."""
    status = retrying.lock(row.id).status
    if status == Status.COMPLETED:
        raise Conflict("This delegation is completed. To repeat all its work, choose Run again.")
    if status == Status.CANCELLED and "_selected_action" in request.POST:
        raise Conflict("This delegation is cancelled. To have it go on, choose Retry on its own page.")
    return _retry(request, row)


def retry_with(request: HttpRequest, row: Delegation) -> str | HttpResponse:
    if not re.fullmatch("[0-9]{0,9}", step := request.POST.get("from_step", "").strip()):
        raise Refused("The steps to keep must be a whole number.")
    return _retry(request, row, from_step=int(step) if step else None, note=request.POST.get("note", ""))


def retry_alike(request: HttpRequest, row: Delegation) -> str:
    done, left = retrying.retry_alike(row.id, by(request, "retried"))
    more = f" {left:,} more were stopped by it, and were not retried." if left else ""
    return f"Retried {done:,} that this cause had stopped. Each goes on from its last finished step.{more}"


def run_again(request: HttpRequest, row: Delegation) -> str | HttpResponse:
    return _retry(request, row, from_step=None if row.status == Status.COMPLETED or row.retries.exists() else 0)


def _retry(request: HttpRequest, row: Delegation, **terms: Any) -> str | HttpResponse:
    again = retrying.retry(row.id, by(request, "retried"), **terms)
    if again.id == row.id:
        return "Queued again. It goes on from its last finished step."
    return HttpResponseRedirect(display.url_of(again))


def cancel(request: HttpRequest, row: Delegation) -> str:
    ledger.cancel(row.id, by(request, "cancelled"))
    return "Cancelled, with all that it delegated."


def checkpoint(request: HttpRequest, row: Delegation) -> str:
    ledger.checkpoint(row.id, by(request, "asked to checkpoint"))
    return "Its turn will stop after the present step, and resume behind the work that waits."


def state(row: Delegation) -> str:
    """Return its status, or its outcome where that says more."""
    return row.status if row.outcome in ("", Outcome.OK, Outcome.ERROR) else row.outcome


def asker(row: Delegation) -> str:
    return display.link(row.source) if row.source_id else row.origin


def took(row: Delegation) -> str:
    return display.duration(row.finished_at - row.started_at if row.finished_at and row.started_at else None)


def _position(request: HttpRequest, name: str) -> int | None:
    return int(given) if re.fullmatch("[0-9]{1,9}", given := request.GET.get(name, "")) else None


@admin.register(Delegation, site=site)
class DelegationAdmin(ReadOnlyAdmin):
    page_template = "console/delegation.html"
    empty = "No work yet. Open a workspace and send it a task."
    list_display = [
        lists.text("Task", "task_preview"),
        lists.column("Status", lambda row: display.badge(state(row))),
        lists.link("Workspace", "target"),
        lists.column("Asked by", asker),
        lists.column("Took", took),
        lists.column("Tokens", lambda row: display.number(row.input_tokens + row.output_tokens)),
        lists.ago("Submitted", "created_at"),
    ]
    list_filter = [
        lists.states(
            {
                "in_flight": has_status(*IN_FLIGHT),
                "running": has_status(*RUNNING),
                **{
                    name: has_status(name)
                    for name in ("queued", "waiting", "stuck", "failed", "cancelled", "completed")
                },
            }
        )
    ]
    list_select_related = ["target", "source"]
    ordering = ["-created_at"]
    scopes = ["target_id", "root_id"]
    search_fields = ["task_preview", "target__name", "error"]
    search_help_text = "An id, or words in the newest 10,000"
    row_views = ["workdir", "changes"]
    row_actions = {
        "retry": Action("Retry", retry, lambda row: row.status in RETRIABLE, primary=True, bulk=True),
        "retry_with": Action("Retry from a step, or with a note", retry_with, button=False),
        "retry_alike": Action(
            "Retry all with this cause",
            retry_alike,
            lambda row: row.status in (Status.STUCK, Status.FAILED),
            confirm="Retry all work that this cause has stopped?",
        ),
        "again": Action(
            "Run again",
            run_again,
            lambda row: row.final,
            confirm="Run the whole task again, as a new delegation?",
        ),
        "checkpoint": Action("Checkpoint now", checkpoint, lambda row: row.status in RUNNING, bulk=True),
        "cancel": Action(
            "Cancel", cancel, lambda row: not row.final, confirm="Cancel it, and all that it delegated?", bulk=True
        ),
    }

    def get_queryset(self, request: HttpRequest) -> QuerySet[Delegation]:
        return with_preview(super().get_queryset(request))

    def get_ordering(self, request: HttpRequest) -> list[str]:
        """Order open work status by status, as its index does: by age alone, Postgres would walk finished rows."""
        return ["-status", *self.ordering] if request.GET.get("state") in ("in_flight", "running") else self.ordering

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> Any:
        if re.fullmatch("[0-9a-f]{8}", start := search_term.strip().lower()):  # an id as lists show it
            found = queryset.filter(pk__range=(UUID(start.ljust(32, "0")), UUID(start.ljust(32, "f"))))
            if found.exists():
                return found, False
        return super().get_search_results(request, queryset, search_term)

    def title(self, row: Any) -> str:
        return preview(" ".join(row.task_preview.split()), 120) or "An empty task"

    def describe(self, request: HttpRequest, row: Delegation) -> dict[str, Any]:
        family, with_files = timeline.family(row), request.user.has_perm(VIEW_WORKDIR)
        return {
            "state": state(row),
            "warning": obstacle_of(row).warning,
            "asker": asker(row),
            "took": took(row),
            "timeline": timeline.timeline(row, _position(request, "before"), with_files),
            "workdir": with_files and workdirs.files(row, request.GET.get("files"), "git" in request.GET),
            "streamed": timeline.streamed([row]).get(row.id, ""),
            "family": family,
            "spent": budgets.spent_by_tree(row.root_id or row.id),
            "unpriced": budgets.unpriced_in_tree(row.root_id or row.id),
            "approvals": row.approvals.pending(),
            "questions": row.questions.open(),
            "attachments": row.attachments.select_related("file").order_by("id"),
            "retried_as": row.retries.only("id").first(),
            "every": 500 if row.status in (Status.QUEUED, *RUNNING) else 0 if row.final else 2000,
        }

    def workdir(self, request: HttpRequest, object_id: str) -> HttpResponseBase:
        """Download a file of its workdir."""
        row = self._with_workdir(request, object_id)
        return served(lambda: download(row, clean(request.GET.get("path", "")), None))

    def changes(self, request: HttpRequest, object_id: str) -> HttpResponse:
        """Show what one entry of its transcript changed in its workdir."""
        row = self._with_workdir(request, object_id)
        snapshot = get_object_or_404(row.snapshots.exclude(position=None), position=_position(request, "entry"))
        context: dict[str, Any] = {"row": row, "title": "What a step changed"}
        try:
            context["page"], context["changes"] = workdirs.changes(row.target_id, snapshot, request.GET.get("p"))
        except OSError as error:
            context["fault"] = f"The files cannot be read. {error}"
        return self.page(request, "console/changes.html", context)

    def _with_workdir(self, request: HttpRequest, object_id: str) -> Delegation:
        if not (self.has_view_permission(request) and request.user.has_perm(VIEW_WORKDIR)):
            raise PermissionDenied
        row: Delegation = self.find(request, object_id)
        return row
