"""The one way in which the console changes work: a POST, a permission, a domain function and a line in the log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from django.contrib import messages
from django.contrib.admin.utils import unquote
from django.core.exceptions import PermissionDenied
from django.db import transaction
from django.db.models import Model, QuerySet
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path
from django.utils.decorators import method_decorator
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.debug import sensitive_post_parameters
from django.views.decorators.http import require_POST
from unfold.admin import ModelAdmin

from molecule.console.display import url_of
from molecule_runtime.text import clean
from workspaces.errors import Refused

MOST_AT_ONCE = 1000


@dataclass(frozen=True)
class Action:
    label: str
    run: Callable[[HttpRequest, Any], str | HttpResponse]  # gives what to tell the person, or where to take them
    when: Callable[[Any], object] = lambda row: True  # whether to offer it; the domain function has the last word
    permission: str = ""  # by default, to change the model
    confirm: str = ""
    primary: bool = False
    bulk: bool = False
    button: bool = True  # False for one that needs input, whose form a template draws


def by(request: HttpRequest, done: str) -> str:
    """Word the reason for the event that a domain function leaves, such as "cancelled by ann"."""
    return f"{done} by {request.user.get_username()}"


def delete_row(request: HttpRequest, row: Model) -> HttpResponse:
    row.delete()
    return HttpResponseRedirect(url_of(type(row), "changelist"))


class ActionsAdmin(ModelAdmin):
    """Serves a model's `row_actions`, for one row or for those selected in a list."""

    row_actions: dict[str, Action] = {}
    row_views: Sequence[str] = ()  # methods that each serve the address of that name below a row's

    def get_urls(self) -> list[URLPattern]:
        prefix, guarded = f"{self.opts.app_label}_{self.opts.model_name}", self.admin_site.admin_view
        urls = [path("<path:object_id>/do/<slug:name>/", guarded(self.act), name=f"{prefix}_do")]
        for view in self.row_views:
            urls.append(path(f"<path:object_id>/{view}/", guarded(getattr(self, view)), name=f"{prefix}_{view}"))
        return [*urls, *super().get_urls()]

    def allowed(self, request: HttpRequest) -> dict[str, Action]:
        changing = f"{self.opts.app_label}.change_{self.opts.model_name}"
        return {name: a for name, a in self.row_actions.items() if request.user.has_perm(a.permission or changing)}

    def find(self, request: HttpRequest, object_id: str) -> Any:
        if (row := self.get_object(request, clean(unquote(object_id)))) is None:
            raise Http404(f"There is no such {self.opts.verbose_name}.")
        return row

    @method_decorator([require_POST, sensitive_post_parameters()])
    def act(self, request: HttpRequest, object_id: str, name: str) -> HttpResponse:
        if name not in self.row_actions:
            raise Http404
        if name not in self.allowed(request):
            raise PermissionDenied
        row = self.find(request, object_id)
        back = request.POST.get("next", "")
        back = back if url_has_allowed_host_and_scheme(back, allowed_hosts=None) else url_of(row)
        try:
            outcome = self.perform(request, self.row_actions[name], row)
        except Refused as refusal:
            messages.error(request, str(refusal))
        else:
            if isinstance(outcome, HttpResponse):
                return outcome
            if outcome:
                messages.success(request, outcome)
        return HttpResponseRedirect(back)

    @transaction.atomic
    def perform(self, request: HttpRequest, action: Action, row: Model) -> str | HttpResponse:
        self.log_change(request, row, action.label)
        return action.run(request, row)

    def get_actions(self, request: HttpRequest) -> dict[str, Any]:
        bulk = {name: action for name, action in self.allowed(request).items() if action.bulk}
        return {name: (self._for_each(action), name, action.label) for name, action in bulk.items()}

    def _for_each(self, action: Action) -> Callable[..., None]:
        def run(_: ModelAdmin, request: HttpRequest, selected: QuerySet[Any]) -> None:
            rows = list(selected[: MOST_AT_ONCE + 1])
            if len(rows) > MOST_AT_ONCE:
                messages.error(request, f"Nothing was done: select at most {MOST_AT_ONCE:,} at a time.")
                return
            refusals = []
            for row in rows:
                try:
                    self.perform(request, action, row)
                except Refused as refusal:
                    refusals.append(str(refusal))
            if done := len(rows) - len(refusals):
                messages.success(request, f"{action.label}: done for {done}.")
            if refusals:
                why = " ".join(list(dict.fromkeys(refusals))[:3])
                messages.error(request, f"{action.label}: refused for {len(refusals)}. {why}")

        return run
