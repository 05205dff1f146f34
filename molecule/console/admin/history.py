"""Records of what has happened."""

from typing import Any

from django.contrib import admin
from django.contrib.postgres.search import SearchQuery
from django.db.models import Q, QuerySet
from django.http import HttpRequest

from delegations.features.store.items import SEPARATOR
from delegations.models import StoreItem, Turn
from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.model_admins import ReadOnlyAdmin
from molecule.console.admin.base.site import site
from workspaces.models import Activity, Event, Memory


class HistoryAdmin(ReadOnlyAdmin):
    list_select_related = ["workspace"]
    scopes = ["workspace_id", "delegation_id"]
    search_help_text = "An id, or words in the newest 10,000"


@admin.register(Event, site=site)
class EventAdmin(HistoryAdmin):
    empty = "Nothing has happened yet. Every change of status is recorded here with its reason."
    list_display = [
        lists.text("Event", "name"),
        lists.link("Workspace", "workspace"),
        lists.work(),
        lists.text("Reason", "reason"),
        lists.ago("When", "created_at"),
    ]
    hidden = ["transaction", "snapshot"]
    search_fields = ["name", "reason", "workspace__name"]


@admin.register(Activity, site=site)
class ActivityAdmin(HistoryAdmin):
    empty = "No agent has logged or been sent a message yet."
    list_display = [
        lists.column("Summary", lambda row: lists.clipped(str(row))),
        lists.text("Type", "activity_type"),
        lists.badge("Status", "status"),
        lists.link("Workspace", "workspace"),
        lists.ago("When", "created_at"),
    ]
    deferred = ["data", "request_body", "response_body"]
    scopes = ["workspace_id"]
    search_fields = ["summary", "activity_type", "workspace__name"]


@admin.register(Turn, site=site)
class TurnAdmin(HistoryAdmin):
    empty = "No turn has run yet. A turn is one attempt at a delegation."
    list_display = [
        lists.column("Turn", "Turn {}".format, "number"),
        lists.work(),
        lists.link("Workspace", "workspace"),
        lists.column("Ending", lambda row: display.badge(row.reason or "running")),
        lists.text("Detail", "detail"),
        lists.column("Took", lambda row: display.duration(row.ended_at and row.ended_at - row.started_at)),
        lists.ago("Started", "started_at"),
    ]
    list_filter = [lists.states({"running": Q(ended_at=None)})]
    search_fields = ["reason", "detail", "worker", "workspace__name"]


@admin.register(StoreItem, site=site)
class StoreItemAdmin(HistoryAdmin):
    empty = "No graph has put an item in its store yet."
    list_display = [
        lists.text("Key", "key"),
        lists.column("Namespace", lambda labels: lists.clipped(labels.replace(SEPARATOR, "/")), "namespace"),
        lists.text("Value", "value"),
        lists.link("Workspace", "workspace"),
        lists.ago("Written", "updated_at"),
    ]
    deferred = ["vectors"]
    hidden = ["namespace", "vectors", "dimensions", "origin"]
    scopes = ["workspace_id"]
    search_fields = ["key", "namespace", "workspace__name"]


@admin.register(Memory, site=site)
class MemoryAdmin(ReadOnlyAdmin):
    """Lists the table. A workspace's own memory page asks the store, which may be a plugin, and can add and forget."""

    empty = "Nothing is remembered here yet. To teach an agent something, open Memory on its page."
    list_display = [
        lists.text("Content", "content"),
        lists.link("Kept by", "owner"),
        lists.column("Scope", display.scope, "namespace"),
        "kind",
        lists.column("Pinned", display.show, "pin"),
        lists.ago("Written", "created_at"),
    ]
    list_select_related = ["owner"]
    deferred = ["words"]
    hidden = ["words", "embedded_in"]
    ordering = ["namespace", "-pin", "-created_at"]
    scopes = ["owner_id"]
    search_fields = ["content"]

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> Any:
        if not search_term:
            return queryset, False
        return queryset.filter(words=SearchQuery(search_term, config="english", search_type="websearch")), False
