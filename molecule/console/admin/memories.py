from typing import Any

from django.contrib import admin
from django.contrib.postgres.search import SearchQuery
from django.db.models import QuerySet
from django.http import HttpRequest

from molecule.console import display
from molecule.console.admin.base import lists
from molecule.console.admin.base.model_admins import Record
from molecule.console.admin.base.site import site
from workspaces.models import Memory


@admin.register(Memory, site=site)
class MemoryAdmin(Record):
    """The table. A workspace's own memory page asks the store, which may be a plugin, and can add and forget."""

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
    deferred = ["words", "owner__spec"]
    hidden = ["words", "embedded_in"]
    ordering = ["namespace", "-pin", "-created_at"]
    scopes = ["owner_id"]
    search_fields = ["content"]

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> Any:
        if not search_term:
            return queryset, False
        return queryset.filter(words=SearchQuery(search_term, config="english", search_type="websearch")), False
