"""Finds every route, and aims requests at a victim's things.

A route with `AdminOnly`, `OwnWorkspace` or `MayTalk` needs nothing here. Any other fails the walk until it is listed.
"""

import io
import re
import uuid
from typing import NamedTuple

from django.contrib.admindocs.views import extract_views_from_urlpatterns, simplify_regex
from django.urls import get_resolver

from delegations import ledger
from delegations.features import approvals
from delegations.features.files import store
from scheduler import schedules
from workspaces.agents import tokens
from workspaces.models import Deploy

# Answer anybody.
PUBLIC = {"GET /health"}

# Answer any token, but tell it nothing of a workspace that it may not talk to.
FILTERED = {
    "GET /schedules/preview",
    "GET /api/schema",
    "GET /api/docs",
    "GET /events",
    "GET /delegations",
    "POST /files",
}

# Report a bad body in JSON-RPC's way, which may be with status 200.
JSON_RPC = {"POST /workspaces/{workspace_id}/mcp", "POST /workspaces/{workspace_id}/a2a"}

# Take as much JSON as a file needs.
LARGE = {"POST /delegations/{delegation_id}/operations", "POST /delegations/{delegation_id}/ending"}


def a_token(victim):
    tokens.issue(victim.id)
    return victim.tokens.first().id


# A real value of the victim's, for each parameter of a path.
PARAMETERS = {
    "workspace_id": lambda victim: victim.id,
    "token_id": a_token,
    "deploy_id": lambda victim: Deploy.objects.create(org=victim.name, plan={}, status="failed").id,
    "path": lambda victim: "private",  # test_workdirs.py tries this route on a file that exists
    "approval_id": lambda victim: approvals.request(victim.id, "a private matter").id,
    "schedule_id": lambda victim: schedules.create(victim.id, cron_expr="@daily", prompt="private work").id,
    "file_id": lambda victim: store.stage("private", io.BytesIO(), uploader_id=victim.id).id,
    "delegation_id": lambda victim: ledger.submit(victim.id, "private work")[0].id,
}

# A sound body, for the routes that name their workspace there.
BODIES = {
    "POST /workspaces/{workspace_id}/schedules": lambda victim: {"cron_expr": "@daily", "prompt": "work"},
    "POST /registry/register": lambda victim: {"id": victim.id, "url": "remote://elsewhere"},
    "POST /registry/heartbeat": lambda victim: {"workspace_id": victim.id},
    "POST /registry/update-card": lambda victim: {"workspace_id": victim.id, "agent_card": {"name": "other"}},
    "POST /registry/check-access": lambda victim: {"caller_id": victim.id, "target_id": victim.id},
    "POST /delegations": lambda victim: {"target_id": victim.id, "task": "work"},
}


class Route(NamedTuple):
    method: str
    pattern: str
    in_console: bool = False

    def __str__(self):
        return f"{self.method} {self.pattern}"

    @property
    def parameters(self):
        return re.findall(r"\{(\w+)\}", self.pattern)

    def path(self, victim=None):
        """The path to the victim's things, or with no victim, to things that do not exist."""
        made = {name: PARAMETERS[name](victim) for name in self.parameters if victim and name in PARAMETERS}
        return re.sub(r"\{(\w+)\}", lambda match: str(made.get(match[1]) or uuid.uuid4()), self.pattern)

    def body(self, victim):
        return BODIES.get(str(self), lambda _: {})(victim)


def every_route():
    for view, regex, namespaces, _ in extract_views_from_urlpatterns(get_resolver().url_patterns):
        pattern = re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", simplify_regex(regex))
        handlers = getattr(view, "view_class", None)
        for method in ("get", "post", "put", "patch", "delete") if handlers else ("get", "post"):
            if not handlers or hasattr(handlers, method):
                yield Route(method.upper(), pattern, in_console="admin" in (namespaces or ()))


def api_routes():
    return [route for route in every_route() if not route.in_console]
