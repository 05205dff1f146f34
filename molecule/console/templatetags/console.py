"""The console's template filters and tags."""

from typing import Any

from django import template
from django.db.models import Model

from delegations.features.workdirs.reading import readable
from molecule.console import display

register = template.Library()

for name in ("ago", "badge", "condition", "duration", "link", "number", "pretty", "scope", "counts", "url_of"):
    register.filter(name, getattr(display, name))
register.filter(readable)


@register.filter
def do(row: Model, name: str) -> str:
    """Return the address to which the action of that name is posted."""
    return display.url_of(row, "do", name)


@register.inclusion_tag("console/parts/buttons.html", takes_context=True)
def buttons(context: Any, row: Model, names: str | None = None) -> dict[str, Any]:
    """Draw the actions that apply and that the reader may take: all, or those named, of which the first stands out."""
    model_admin = context["admin_site"].get_model_admin(type(row))
    allowed = {name: action for name, action in model_admin.allowed(context.request).items() if action.when(row)}
    wanted = [name for name, action in allowed.items() if action.button] if names is None else names.split()
    offered = [
        (name, allowed[name], allowed[name].primary if names is None else name == wanted[0])
        for name in wanted
        if name in allowed
    ]
    return {"row": row, "offered": offered, "request": context.request, "csrf_token": context["csrf_token"]}


@register.simple_tag
def choices(changelist: Any) -> list[dict[str, Any]]:
    return [choice for spec in changelist.filter_specs for choice in spec.choices(changelist)]


@register.simple_tag
def page_url(changelist: Any, step: int) -> str:
    return str(changelist.get_query_string({"p": changelist.page_num + step}))
