"""The parts of a list that stays fast at any size: nothing here counts or searches a whole table."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

from django.contrib import admin
from django.core.paginator import Paginator
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.functional import cached_property
from django.utils.html import format_html

from delegations.models import Delegation
from molecule.console import display
from molecule_runtime.text import preview

MAX_ROWS = 10_000  # how many rows can be paged through, and how many of the newest a search for words reads


class BoundedPaginator(Paginator[Any]):
    template_name = "console/parts/pagination.html"
    reach = MAX_ROWS

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.values("pk")[:MAX_ROWS].count())


def states(choices: Mapping[str, Q | Callable[[], Q]]) -> type[admin.SimpleListFilter]:
    """Make a filter whose choices are fixed, so that drawing it reads nothing."""

    class StateFilter(admin.SimpleListFilter):
        title = parameter_name = "state"

        def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
            return [(name, name.replace("_", " ").capitalize()) for name in choices]

        def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
            chosen = choices.get(self.value() or "", Q())
            return queryset.filter(chosen() if callable(chosen) else chosen)

    return StateFilter


def by_status(*statuses: str) -> dict[str, Q]:
    return {status: Q(status=status) for status in statuses}


def column(title: str, show: Callable[[Any], Any], path: str = "") -> Callable[[Any], Any]:
    """Make a column. `show` is given the row's attribute at `path`, or without one the row."""

    @admin.display(description=title)
    def cell(row: Any) -> Any:
        return show(attrgetter(path)(row) if path else row)

    cell.__name__ = title.lower().replace(" ", "_")
    return cell


def clipped(words: object) -> str:
    return format_html('<span class="clipped">{}</span>', preview(str(words or display.NOTHING), 160))


def text(title: str, path: str) -> Callable[[Any], Any]:
    return column(title, clipped, path)


def badge(title: str, path: str) -> Callable[[Any], Any]:
    return column(title, display.badge, path)


def link(title: str, path: str) -> Callable[[Any], Any]:
    return column(title, display.link, path)


def ago(title: str, path: str) -> Callable[[Any], Any]:
    return column(title, display.ago, path)


def work(path: str = "delegation_id") -> Callable[[Any], Any]:
    """Make a column that links to a delegation without loading it."""

    def short(delegation_id: Any) -> str:
        return display.link(Delegation(id=delegation_id), str(delegation_id)[:8]) if delegation_id else display.NOTHING

    return column("Delegation", short, path)
