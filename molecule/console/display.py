"""How values look, in lists and pages alike. Whatever is returned as HTML has been escaped here."""

import json
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

from django.contrib.admin.utils import quote
from django.db.models import Model
from django.urls import NoReverseMatch, reverse
from django.utils import timezone
from django.utils.html import format_html

from molecule_runtime.text import cut, preview
from workspaces.models import Workspace

NOTHING = "\N{EN DASH}"
LONGEST_TEXT = 20_000
UNITS = {86_400: "d", 3600: "h", 60: "min", 1: "s"}
TONES = {
    "good": "online completed ok approved answered live on delivered",
    "busy": "in_progress dispatched submitted running",
    "warn": "degraded waiting pending stale overdue unknown open late ceiling idle unavailable",
    "bad": "wedged unserved unreachable unyielding stuck failed offline error timeout killed budget_exceeded denied "
    "crashed lease_lost dead held mendable",
}
_TONE_OF = {word: tone for tone, words in TONES.items() for word in words.split()}


def badge(word: str) -> str:
    if not word:
        return ""
    return format_html('<span class="badge {}">{}</span>', _TONE_OF.get(word, ""), word.replace("_", " "))


def url_of(row: Model | type[Model], view: str = "change", *more: str) -> str:
    key = [quote(row.pk)] if isinstance(row, Model) else []
    return reverse(f"admin:{row._meta.app_label}_{row._meta.model_name}_{view}", args=[*key, *more])


def link(row: Model | None, text: str = "") -> str:
    if row is None:
        return NOTHING
    text = preview(text or str(row), 80)
    try:
        return format_html('<a class="link" href="{}">{}</a>', url_of(row), text)
    except NoReverseMatch:
        return text


def duration(length: timedelta | float | None) -> str:
    if length is None:
        return NOTHING
    seconds = abs(length.total_seconds() if isinstance(length, timedelta) else length)
    if round(seconds, 3) < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 60:
        return f"{seconds:.1f} s" if seconds < 10 else f"{int(seconds)} s"
    (size, unit), (part, smaller) = next(pair for pair in pairwise(UNITS.items()) if seconds >= pair[0][0])
    whole, rest = int(seconds // size), int(seconds % size // part)
    return f"{whole} {unit} {rest} {smaller}" if rest and whole < 10 else f"{whole} {unit}"


def ago(moment: datetime | None) -> str:
    if moment is None:
        return NOTHING
    seconds = round((timezone.now() - moment).total_seconds())
    length = f"{abs(seconds)} s" if abs(seconds) < 60 else duration(abs(seconds) // 60 * 60)
    words = f"{length} ago" if seconds >= 0 else f"in {length}"
    exact = f"{moment:%Y-%m-%d %H:%M:%S %Z}"
    return format_html('<time datetime="{}" title="{}">{}</time>', moment.isoformat(), exact, words)


def number(value: float | Decimal) -> str:
    return f"{Decimal(str(round(value, 6))).normalize():,f}"


def pretty(value: Any) -> str:
    """Lay JSON, or text that holds JSON, out for reading, and leave other text as it is. Long results are cut."""
    try:
        parsed = json.loads(value) if isinstance(value, str) else value
        if isinstance(parsed, dict | list):
            value = json.dumps(parsed, indent=2, ensure_ascii=False, default=str)
    except (ValueError, RecursionError):
        pass
    return cut(str(value), LONGEST_TEXT)


def show(value: Any) -> str:
    """Render the value of any field."""
    match value:
        case None | "" | [] | {} if not value:
            return NOTHING
        case bool():
            return "yes" if value else "no"
        case Model():
            return link(value)
        case datetime():
            return format_html('{} <span class="subtle">({})</span>', f"{value:%Y-%m-%d %H:%M:%S %Z}", ago(value))
        case timedelta():
            return duration(value)
        case int() | float() | Decimal():
            return number(value)
        case dict() | list():
            return format_html("<pre>{}</pre>", pretty(value))
        case _:
            return format_html('<span class="prose-text">{}</span>', cut(str(value), LONGEST_TEXT))


def condition(workspace: Workspace) -> str:
    """Return the workspace's status, or for a degraded one the kind of its trouble."""
    return (workspace.status == Workspace.Status.DEGRADED and workspace.runtime_state) or workspace.status


def scope(namespace: str) -> str:
    return namespace.partition(":")[0]


def counts(report: dict[str, Any]) -> str:
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in report.items())
