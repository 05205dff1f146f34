from collections.abc import Sequence
from decimal import Decimal
from typing import Any
from uuid import uuid4

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db.models import Model, Q, QuerySet
from django.db.models.functions import Left
from django.http import HttpRequest, HttpResponse

from delegations.models import Budget, Delegation
from molecule.console import display, timeline
from molecule.console.admin.base import lists
from molecule.console.admin.base.model_admins import EditableAdmin
from molecule.console.admin.base.site import site
from molecule.console.admin.setup import budgets
from molecule.console.admin.setup.workspace_actions import ROW_ACTIONS, live
from molecule.console.admin.setup.workspace_form import WorkspaceForm
from molecule.deploying import deploys
from molecule.monitoring.queries import count_by_status
from molecule_runtime.text import clean
from workspaces import memory
from workspaces.errors import Refused
from workspaces.models import Secret, Workspace
from workspaces.state import status

Status = Workspace.Status
RECENT = 5
SHOWN = 10
MEMORIES_SHOWN = 50
LONGEST_ANSWER = 4000


@admin.register(Workspace, site=site)
class WorkspaceAdmin(EditableAdmin):
    page_template = "console/workspace.html"
    empty = "No agents yet. Create one here, or import a team with `molecule import`."
    list_display = [
        lists.text("Name", "name"),
        lists.column("Status", lambda row: display.badge(display.condition(row))),
        lists.text("Role", "role"),
        lists.text("Runtime", "runtime"),
        lists.link("Parent", "parent"),
        lists.column("Slots", str, "max_concurrent_tasks"),
    ]
    list_filter = [
        lists.states(
            {
                "wedged": Q(status=Status.DEGRADED, runtime_state=status.WEDGED),
                "unserved": Q(status=Status.DEGRADED, runtime_state=status.UNSERVED),
                **lists.by_status("degraded", "failed", "offline", "paused", "awaiting_agent", "online", "removed"),
            }
        )
    ]
    list_select_related = ["parent"]
    deferred = ["spec"]
    ordering = ["name"]
    search_all = True
    search_fields = ["name", "role"]
    search_help_text = "A name, a role or an id"
    autocomplete_fields = ["parent"]
    form = WorkspaceForm
    add_fields = [
        *("name", "role", "runtime", "model", "api_key", "base_url", "system_prompt"),
        *("parent", "max_concurrent_tasks", "config_path", "url"),
    ]
    row_actions = ROW_ACTIONS
    row_views = ["edit", "memory"]

    def memory(self, request: HttpRequest, object_id: str) -> HttpResponse:
        if not request.user.has_perm("workspaces.view_memory"):
            raise PermissionDenied
        row = self.find(request, object_id)
        try:
            found = memory.search(row.id, clean(request.GET.get("q", "")), limit=MEMORIES_SHOWN)
        except Refused as refusal:
            found = []
            messages.error(request, str(refusal))
        context = {"title": f"Memory of {row.name}", "row": row, "memories": found, "scopes": ["workspace", "team"]}
        return self.page(request, "console/memory.html", context)

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> Any:
        if request.GET.get("state") != Status.REMOVED:
            queryset = queryset.exclude(status=Status.REMOVED)
        return super().get_search_results(request, queryset, search_term)

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return super().has_change_permission(request) and (not isinstance(obj, Workspace) or live(obj))

    def fields_for(self, row: Any) -> Sequence[str]:
        if not row:
            return self.add_fields
        own = ["url"] if row.external else ["runtime", "model", "system_prompt", "config_path"]
        return ["name", "role", *own, "parent", "max_concurrent_tasks", "budget_limit"]

    def save(self, form: Any, row: Any) -> Model:
        saved: Workspace = form.update() if row else form.create()
        return saved

    def describe(self, request: HttpRequest, row: Workspace) -> dict[str, Any]:
        """Return its page's context. Querysets stay lazy, because a template draws only what its reader may see."""
        newest = Delegation.objects.filter(target=row).order_by("-created_at").defer("task", "result")
        recent = list(newest.annotate(ask=Left("task", 600), answer=Left("result", LONGEST_ANSWER))[:RECENT])
        streamed = timeline.streamed(recent)
        return {
            "live": live(row),
            "recent": [(work, streamed.get(work.id, "")) for work in recent],
            "conversation": next((work.conversation for work in recent if work.origin == "person"), ""),
            "every": 500 if any(not work.settled and work.status != "waiting" for work in recent) else 3000,
            "key": uuid4(),
            "open": count_by_status(row.delegations.open()),
            "children": row.children.live().only("name", "parent").order_by("name")[:SHOWN],
            "schedules": row.schedules.order_by("created_at")[:SHOWN],
            "versions": lambda: deploys.history(row),
            "last_deploy": lambda: row.deploys.defer("plan", "outcome").order_by("-created_at").first(),
            "skills": row.spec.get("skills", []),
            "memories": row.memories.unexpired().defer("words").order_by("-created_at")[:RECENT],
            "secrets": Secret.objects.in_force(row.id).defer("ciphertext"),
            "tokens": row.tokens.filter(revoked_at=None).order_by("-created_at"),
            "uses": lambda: _budget_use(row),
            "activity": row.activity.order_by("-sequence").defer("data", "request_body", "response_body")[:SHOWN],
        }


def _budget_use(workspace: Workspace) -> list[budgets.LimitUsage]:
    cost = None if workspace.budget_limit is None else Decimal(workspace.budget_limit) / 100
    own = Budget.objects.filter(workspace=workspace, caller=None)
    return budgets.uses(workspace, [Budget(max_cost=cost), *own.exclude(period=Budget.Period.TREE)])
