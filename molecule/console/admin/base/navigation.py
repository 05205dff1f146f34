"""The sidebar. Each entry is a model's label and an icon."""

from typing import Any

from django.apps import apps
from django.http import HttpRequest
from django.urls import reverse
from django.utils.text import capfirst

from molecule.console.display import url_of

SECTIONS = {
    "": {
        "delegations.delegation": "assignment",
        "workspaces.workspace": "smart_toy",
        "scheduler.schedule": "schedule",
        "delegations.approval": "approval",
        "delegations.question": "help",
    },
    "Set-up": {
        "workspaces.secret": "key",
        "workspaces.token": "badge",
        "delegations.budget": "savings",
        "delegations.price": "sell",
    },
    "History": {
        "workspaces.event": "bolt",
        "workspaces.activity": "forum",
        "delegations.turn": "replay",
        "scheduler.fire": "alarm_on",
        "workspaces.memory": "psychology",
        "delegations.storeitem": "database",
        "delegations.file": "attach_file",
        "delegations.webhook": "webhook",
        "workspaces.spending": "payments",
        "admin.logentry": "history",
    },
    "System": {
        "delegations.worker": "dns",
        "delegations.instance": "terminal",
        "delegations.pulse": "monitor_heart",
        "delegations.incident": "report",
        "delegations.hold": "pause_circle",
        "delegations.wait": "hourglass_empty",
        "delegations.handover": "outbound",
        "delegations.attachment": "attachment",
        "delegations.pushconfig": "send",
        "scheduler.prompt": "chat",
        "django_celery_beat.periodictask": "timer",
    },
    "People": {
        "auth.user": "person",
        "auth.group": "group",
        "axes.accessattempt": "lock",
    },
}
TITLES = {"admin.logentry": "Audit log", "axes.accessattempt": "Failed logins"}


def sidebar(request: HttpRequest) -> list[dict[str, Any]]:
    pages = [{"title": "Needs attention", "icon": "notifications", "link": reverse("admin:index")}]
    if request.user.has_perm("workspaces.view_workspace"):
        pages.append({"title": "Team", "icon": "account_tree", "link": reverse("admin:team")})
    return [
        {"title": title, "collapsible": bool(title), "items": ([] if title else pages) + _items(request, icons)}
        for title, icons in SECTIONS.items()
    ]


def _items(request: HttpRequest, icons: dict[str, str]) -> list[dict[str, str]]:
    items = []
    for label, icon in icons.items():
        model = apps.get_model(label)
        if request.user.has_perm(label.replace(".", ".view_")):
            title = TITLES.get(label) or capfirst(str(model._meta.verbose_name_plural))
            items.append({"title": title, "icon": icon, "link": url_of(model, "changelist")})
    return items
