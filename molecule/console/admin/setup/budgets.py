from collections.abc import Callable
from typing import Any, NamedTuple

from django.contrib import admin
from django.forms import ModelForm
from django.http import HttpRequest
from django.utils.text import capfirst

from delegations.features import budgets
from delegations.models import Budget, Price
from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.actions import Action, delete_row
from molecule.console.admin.base.model_admins import EditableAdmin, ReadOnlyAdmin
from molecule.console.admin.base.site import site
from workspaces.models import Spending, Workspace


class LimitUsage(NamedTuple):
    title: str
    used: str
    limit: str
    percent: float


def uses(workspace: Workspace | None, limits: list[Budget]) -> list[LimitUsage]:
    """Return the usage of each limit that is set, and the month's figures that have none."""
    found: dict[tuple[str, str], LimitUsage] = {}
    for budget in limits:
        spent = budgets.spent_of(Budget(workspace=workspace, caller_id=budget.caller_id, period=budget.period))
        measures: list[tuple[str, Any, Any, Callable[[Any], str]]] = [
            ("Tokens", spent.tokens, budget.max_tokens, display.number),
            ("Cost", spent.cost, budget.max_cost, display.number),
            ("Time", spent.seconds, budget.max_seconds, display.duration),
        ]
        for unit, used, limit, format_value in measures:
            title = f"{unit} {'today' if budget.period == Budget.Period.DAY else f'this {budget.period}'}"
            if limit is not None:
                percent = min(100 * float(used) / float(limit), 100) if limit else 100
                found[title, str(limit)] = LimitUsage(title, format_value(used), format_value(limit), percent)
                found.pop((title, ""), None)
            elif budget.period == Budget.Period.MONTH and not any(title == shown for shown, _ in found):
                found[title, ""] = LimitUsage(title, format_value(used), "", 0)
    return list(found.values())


class BudgetForm(ModelForm[Budget]):
    class Meta:
        help_texts = {
            "workspace": "Limits the work that it does.",
            "caller": "Limits the work that it asks of others; with a workspace too, what it asks of that one.",
            "period": "A calendar period in UTC, or each tree of delegations.",
            "max_cost": "In the currency of the prices: US dollars. Set at least one of the three limits.",
        }


@admin.register(Budget, site=site)
class BudgetAdmin(EditableAdmin):
    empty = "No budgets, so work is limited only by its deadline. Add one to cap tokens, time or cost."
    list_display = [
        lists.column("Budget", capfirst),
        lists.column("Tokens", display.show, "max_tokens"),
        lists.column("Time", display.duration, "max_seconds"),
        lists.column("Cost", display.show, "max_cost"),
    ]
    list_select_related = autocomplete_fields = ["workspace", "caller"]
    ordering = ["-created_at"]
    scopes = ["workspace_id"]
    search_all = True
    search_fields = ["workspace__name", "caller__name"]
    form = BudgetForm
    add_fields = edit_fields = ["workspace", "caller", "period", "max_tokens", "max_seconds", "max_cost"]
    row_actions = {
        "delete": Action("Delete", delete_row, permission="delegations.delete_budget", confirm="Lift this limit?")
    }

    def describe(self, request: HttpRequest, row: Budget) -> dict[str, Any]:
        periodic = [] if row.period == Budget.Period.TREE else [row]
        return super().describe(request, row) | {"uses": uses(row.workspace, periodic)}


@admin.register(Price, site=site)
class PriceAdmin(EditableAdmin):
    empty = "List prices apply, in US dollars. Add a price for a model that has none, or that costs you another."
    list_display = [
        lists.text("Model", "model"),
        lists.column("Input, a million", display.number, "input_per_million"),
        lists.column("Output, a million", display.number, "output_per_million"),
    ]
    search_all = True
    ordering = search_fields = ["model"]
    edit_fields = ["input_per_million", "output_per_million"]
    add_fields = ["model", *edit_fields]
    row_actions = {
        "delete": Action("Delete", delete_row, permission="delegations.delete_price", confirm="Delete this price?")
    }


@admin.register(Spending, site=site)
class SpendingAdmin(ReadOnlyAdmin):
    empty = "Nothing has been spent yet. Each turn is added here as it ends."
    list_display = [
        lists.column("Day", str, "day"),
        lists.link("Workspace", "workspace"),
        lists.column("Time", display.duration, "seconds"),
        lists.column("Tokens", display.number, "tokens"),
        lists.column("Cost", display.number, "cost"),
    ]
    list_select_related = ["workspace"]
    scopes = ["workspace_id"]
    search_fields = ["workspace__name"]
