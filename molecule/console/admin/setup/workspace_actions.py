"""What a person can do to a workspace."""

from uuid import UUID

from django.conf import settings
from django.http import HttpRequest, HttpResponse

from delegations import ledger
from molecule.console.admin.base.actions import Action, by
from molecule.console.admin.base.site import site
from molecule.deploying import deploys
from molecule_runtime.text import clean
from workspaces import memory
from workspaces.agents import tokens
from workspaces.errors import Refused
from workspaces.models import Memory, Workspace
from workspaces.setup import lifecycle, secrets, versions
from workspaces.state import status

Status = Workspace.Status


def restart(request: HttpRequest, row: Workspace) -> str:
    lifecycle.restart(row.id)
    proof = " It counts as healthy again once a turn succeeds." if row.status == Status.DEGRADED else ""
    return f"Restarted {row.name}.{proof}"


def pause(request: HttpRequest, row: Workspace) -> str:
    status.pause(row.id, f"{by(request, 'Paused')}.")
    return f"Paused {row.name} and its descendants. Their work waits."


def resume(request: HttpRequest, row: Workspace) -> str:
    status.resume(row.id, f"{by(request, 'Resumed')}.")
    return f"Resumed {row.name} and its descendants."


def remove(request: HttpRequest, row: Workspace) -> str:
    lifecycle.delete(row.id, with_descendants=True)
    return f"Removed {row.name}. Its history stays."


def roll_back(request: HttpRequest, row: Workspace) -> str:
    deploy = deploys.roll_back(row.id, clean(request.POST.get("version", "")))
    names = ", ".join(workspace["name"] for workspace in deploy.outcome["workspaces"])
    return f"Version {deploy.version[: versions.SHORT]} is live for {names}."


def send(request: HttpRequest, row: Workspace) -> str:
    if not (task := request.POST.get("task", "").replace("\r\n", "\n")).strip():
        raise Refused("Write a task first.")
    # The key is drawn with the form, so that a double click sends one task.
    ledger.submit(row.id, task, context_id=request.POST.get("context", ""), idempotency_key=request.POST.get("key", ""))
    return ""


def set_secret(request: HttpRequest, row: Workspace) -> str:
    key, value = request.POST.get("name", "").strip(), request.POST.get("value", "")
    if not value:
        raise Refused("Give the secret a value.")
    secrets.store(row.id, {key: value})
    return f"Stored {key}."


def issue_token(request: HttpRequest, row: Workspace) -> HttpResponse:
    """Issue a token and show it. There is no redirect, so that the token is in no cookie, session or log."""
    context = {
        "title": "New token",
        "row": row,
        "token": tokens.issue(row.id),
        "platform_url": settings.PLATFORM_URL or request.build_absolute_uri("/").rstrip("/"),
    }
    return site.page(request, "console/token.html", context)


def remember(request: HttpRequest, row: Workspace) -> str:
    content, scope = request.POST.get("content", ""), request.POST.get("scope", "workspace")
    memory.commit(row.id, content, scope, pin="pin" in request.POST, source=Memory.Source.USER)
    return "Remembered."


def forget(request: HttpRequest, row: Workspace) -> str:
    try:
        memory_id = UUID(request.POST.get("memory", ""))
    except ValueError:
        raise Refused("Say which memory is to be forgotten.") from None
    memory.forget(row.id, memory_id)
    return "Forgotten."


def live(row: Workspace) -> bool:
    return row.status != Status.REMOVED


def running(row: Workspace) -> bool:
    return live(row) and row.status != Status.PAUSED


ROW_ACTIONS = {
    "restart": Action("Restart", restart, running, bulk=True),
    "pause": Action("Pause", pause, running, bulk=True),
    "resume": Action("Resume", resume, lambda row: row.status == Status.PAUSED, primary=True, bulk=True),
    "remove": Action(
        "Remove",
        remove,
        live,
        "workspaces.delete_workspace",
        confirm="Remove it and all its descendants for good? Their open work ends, and their secrets are erased.",
    ),
    "roll_back": Action("Roll back", roll_back, live, "workspaces.add_deploy", button=False),
    "send": Action("Send a task", send, live, "delegations.add_delegation", button=False),
    "set_secret": Action("Set a secret", set_secret, live, "workspaces.add_secret", button=False),
    "issue_token": Action("New token", issue_token, live, "workspaces.add_token", button=False),
    "remember": Action("Add a memory", remember, live, "workspaces.add_memory", button=False),
    "forget": Action("Forget a memory", forget, live, "workspaces.delete_memory", button=False),
}
