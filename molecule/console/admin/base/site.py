"""The pages that belong to no one model."""

from typing import Any
from uuid import UUID

from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from unfold.sites import UnfoldAdminSite

from delegations.models import Delegation, Turn, Worker
from delegations.models.delegation import RUNNING
from molecule.console import charts, display, team
from molecule.monitoring import attention, queries
from workspaces.models import Workspace

# The list that holds all of a kind, as a query on its subject's model.
LISTS = {
    "mendable": "state=stuck",
    "outage": "state=degraded",
    "stuck": "state=stuck",
    "silent": "state=running",
    "past_ceiling": "state=running",
    "approval": "state=pending",
    "question": "state=open",
}
BUTTONS = {
    "wedged": "restart",
    "degraded": "restart",
    "failed": "restart",
    "mendable": "retry_alike",
    "stuck": "retry cancel",
    "silent": "checkpoint cancel",
    "past_ceiling": "checkpoint",
    "overdue": "run_now",
    "stale": "run_now switch_off",
}


class Console(UnfoldAdminSite):
    def extra_urls(self) -> list[URLPattern]:
        return [
            path("charts/", self.admin_view(self.charts), name="charts"),
            path("team/", self.admin_view(self.team), name="team"),
            path("team/<uuid:root_id>/", self.admin_view(self.team), name="team"),
        ]

    def page(self, request: HttpRequest, template: str, context: dict[str, Any]) -> TemplateResponse:
        """Render a page. When console.js asks, as it does again and again, only what is inside its frame is sent."""
        context = {**context, "admin_site": self}
        if "X-Live" in request.headers:
            return TemplateResponse(request, template, {**context, "frame": "console/frames/live.html"})
        context = {**self.each_context(request), **context, "frame": "console/frames/page.html"}
        return TemplateResponse(request, template, context)

    def index(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> TemplateResponse:
        groups = [group for group in attention.groups() if group.needs]
        sections = [_section(group) for group in groups if _may_view(request, group.needs[0].subject)]
        passes = queries.watchdog_jobs()
        in_flight = queries.count_by_status(Delegation.objects.in_flight())
        busy = dict(Turn.objects.open().values_list("worker").annotate(Count("id")))
        context = {
            "title": "Needs attention",
            "sections": sections,
            "total": sum(group.total for group in groups) + any(job.late for job in passes),
            "passes": passes,
            "late": [job for job in passes if job.late],
            "workers": [(worker, busy.get(worker.name, 0)) for worker in Worker.objects.live().order_by("name")],
            "stalled": Worker.objects.lately_stalled().order_by("-stalled_at")[:5],
            "open": in_flight,
            "running": sum(in_flight.get(status, 0) for status in RUNNING),
            "newcomer": not Workspace.objects.live().exists(),
        }
        return self.page(request, "console/attention.html", context)

    def charts(self, request: HttpRequest) -> HttpResponse:
        if not _may_view(request, Delegation):
            raise PermissionDenied
        return self.page(request, "console/charts.html", {"title": "The last 24 hours", "charts": charts.last_day()})

    def team(self, request: HttpRequest, root_id: UUID | None = None) -> HttpResponse:
        if not _may_view(request, Workspace):
            raise PermissionDenied
        root = get_object_or_404(Workspace.objects.live(), pk=root_id) if root_id else None
        tops = Workspace.objects.live().filter(parent=root).order_by("created_at", "id").values_list("id", flat=True)
        page = Paginator(tops, team.ROOTS_A_PAGE).get_page(request.GET.get("p"))
        context = {"title": "Team", "root": root, "page": page, "nodes": team.build_tree(list(page))}
        return self.page(request, "console/team.html", context)


def _may_view(request: HttpRequest, model: Any) -> bool:
    """Say whether the user may view the model. What belongs to no model is for all who may log in."""
    return model is None or request.user.has_perm(f"{model._meta.app_label}.view_{model._meta.model_name}")


def _section(group: attention.Group) -> dict[str, Any]:
    name = group.kind.name
    subject = group.needs[0].subject
    everything = subject and display.url_of(type(subject), "changelist")
    return {
        **group._asdict(),
        "buttons": BUTTONS.get(name, ""),
        "more": group.total - len(group.needs),
        "list": everything and f"{everything}?{LISTS.get(name, f'state={name}')}",
    }


site = Console()
