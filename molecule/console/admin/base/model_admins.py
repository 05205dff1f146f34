"""The base classes of every model's pages: those that only show rows, and those that also have a form."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from django.contrib import admin, messages
from django.contrib.admin.widgets import RelatedFieldWidgetWrapper
from django.core.exceptions import ObjectDoesNotExist, PermissionDenied
from django.db import transaction
from django.db.models import Model, Q, QuerySet
from django.forms import ModelForm
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.decorators import method_decorator
from django.utils.text import capfirst
from django.views.decorators.debug import sensitive_post_parameters

from molecule.console import display
from molecule.console.admin.base.actions import ActionsAdmin
from molecule.console.admin.base.lists import MAX_ROWS, BoundedPaginator
from molecule.console.admin.base.site import Console
from molecule_runtime.text import preview
from workspaces.errors import Refused
from workspaces.models import Workspace


class ReadOnlyAdmin(ActionsAdmin):
    """Gives a model a list and a page for each row, and no form."""

    admin_site: Console
    change_list_template = "console/list.html"
    page_template = "console/record.html"
    paginator = BoundedPaginator
    list_per_page = 25
    list_max_show_all = 0
    list_select_related: Any = ()
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    ordering = ["-pk"]
    sortable_by = ()  # `ordering` is the one that has an index

    empty = "Nothing here yet."
    deferred: Sequence[str] = ()  # too large to load for each row of a list
    hidden: Sequence[str] = ()  # never shown
    scopes: Sequence[str] = ()  # the indexed ids by which a link may narrow the list, and a search may find rows
    search_all = False  # the table is small, so a search for words may read all of it

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        rows: QuerySet[Any] = super().get_queryset(request)
        for name in self.list_select_related:
            rows = rows.select_related(name)
            if self.opts.get_field(name).related_model is Workspace:
                rows = rows.defer(f"{name}__spec")  # large, and shown in no list
        return rows.defer(*self.deferred)

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        return lookup in self.scopes or (lookup == "state" and bool(self.list_filter))

    def get_search_results(self, request: HttpRequest, queryset: QuerySet[Any], search_term: str) -> Any:
        if found := self._by_id(search_term.strip()):
            return queryset.filter(found), False
        if search_term and not self.search_all:
            newest = self.ordering[0]
            for oldest in queryset.order_by(newest).values_list(newest.lstrip("-"), flat=True)[MAX_ROWS - 1 : MAX_ROWS]:
                queryset = queryset.filter(**{f"{newest.lstrip('-')}__gte": oldest})
        return super().get_search_results(request, queryset, search_term)

    def _by_id(self, term: str) -> Q | None:
        try:
            wanted = UUID(term)
        except ValueError:
            return None
        own = ["pk"] if self.opts.pk.get_internal_type() == "UUIDField" else []
        return Q(*((name, wanted) for name in [*own, *self.scopes]), _connector=Q.OR)

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> Any:
        title = capfirst(self.opts.verbose_name_plural)
        scopes = [name.removesuffix("_id") for name in self.scopes if name in request.GET]
        return super().changelist_view(request, {"title": title, "scopes": scopes, **(extra_context or {})})

    def change_view(self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any) -> HttpResponse:
        """Show a row's page, which changes nothing."""
        if not self.has_view_permission(request) or request.method == "POST":
            raise PermissionDenied
        row = self.find(request, object_id)
        context = {"row": row, "title": self.title(row), "may_edit": self.has_change_permission(request, row)}
        return self.page(request, self.page_template, context | self.describe(request, row))

    def title(self, row: Any) -> str:
        return preview(str(row), 120)

    def describe(self, request: HttpRequest, row: Any) -> dict[str, Any]:
        """Return the context of a row's page."""
        shown = [field for field in self.opts.concrete_fields if field.name not in self.hidden]
        return {"facts": {capfirst(field.verbose_name): _value(row, field) for field in shown}}

    def page(self, request: HttpRequest, template: str, context: dict[str, Any]) -> HttpResponse:
        return self.admin_site.page(request, template, {"opts": self.opts, **context})


def _value(row: Model, field: Any) -> str:
    try:
        value = getattr(row, field.name)
    except ObjectDoesNotExist:  # it was purged
        value = getattr(row, field.attname)
    return display.badge(value) if field.name == "status" else display.show(value)


class EditableAdmin(ReadOnlyAdmin):
    """Adds a form to create and edit rows."""

    add_fields: Sequence[str] = ()
    edit_fields: Sequence[str] = ()
    row_views = ["edit"]

    def save(self, form: ModelForm[Any], row: Any) -> Model:
        """Create the row if `row` is None, and else change it. A model with a domain function calls that instead."""
        saved: Model = form.save()
        return saved

    def has_add_permission(self, request: HttpRequest) -> bool:
        return admin.ModelAdmin.has_add_permission(self, request)

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return admin.ModelAdmin.has_change_permission(self, request, obj)

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        field = super().formfield_for_dbfield(db_field, request, **kwargs)
        if field and isinstance(field.widget, RelatedFieldWidgetWrapper):
            field.widget = field.widget.widget  # its pop-ups would need the admin's own forms
        return field

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return self.edit(request)

    def fields_for(self, row: Any) -> Sequence[str]:
        return self.edit_fields if row else self.add_fields

    @method_decorator(sensitive_post_parameters())
    def edit(self, request: HttpRequest, object_id: str = "") -> HttpResponse:
        if not (self.has_change_permission(request) if object_id else self.has_add_permission(request)):
            raise PermissionDenied
        row = self.find(request, object_id) if object_id else None
        title = f"Edit {self.title(row)}" if row else f"New {self.opts.verbose_name}"
        names = self.fields_for(row)
        posted = request.POST if request.method == "POST" else None
        initial = {} if row or posted else self.get_changeform_initial_data(request)
        form = self.get_form(request, row, change=bool(row), fields=names)(posted, instance=row, initial=initial)
        form.fields = {name: form.fields[name] for name in names}
        if form.is_valid():
            try:
                return HttpResponseRedirect(display.url_of(self._save(request, form, row)))
            except Refused as refusal:
                name, _, why = str(refusal).partition(": ")
                form.add_error(*((name, capfirst(why)) if name in names else (None, str(refusal))))
        back = display.url_of(row) if row else display.url_of(self.model, "changelist")
        return self.page(request, "console/form.html", {"title": title, "form": form, "back": back})

    @transaction.atomic
    def _save(self, request: HttpRequest, form: ModelForm[Any], row: Any) -> Model:
        saved = self.save(form, row)
        if row:
            self.log_change(request, saved, [{"changed": {"fields": form.changed_data}}])
        else:
            self.log_addition(request, saved, [{"added": {}}])
        messages.success(request, f"Saved {self.title(saved)}.")
        return saved


class DomainForm(ModelForm[Any]):
    """Collects input for a domain function, which validates and saves it."""

    def _post_clean(self) -> None:
        """Skip the model's validation, which would also write the input to the instance."""

    @property
    def changes(self) -> dict[str, Any]:
        return {name: self.cleaned_data[name] for name in self.changed_data}
