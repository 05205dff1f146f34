"""Tools for an agent that is in no turn of ours, such as an MCP host: it fetches its work, and says what came of it."""

from typing import Annotated, Any
from uuid import UUID

from pydantic import Field

from delegations.executors.external import reports
from delegations.models import Delegation
from delegations.tools.registry import Caller, platform_tool
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces.agents import registry
from workspaces.errors import Refused
from workspaces.models import Activity, Workspace

MOST_AT_ONCE = 20
SHOWN = ("text", "source_id", "peer_name", "peer_role", "context_id", "deadline")


def has_an_inbox(caller: Caller) -> bool:
    polling = Workspace.objects.filter(pk=caller.workspace_id, delivery_mode=Workspace.DeliveryMode.POLL)
    return caller.lease is None and polling.exists()


@platform_tool(when=lambda caller: caller.lease is None)
def get_workspace_info(caller: Caller) -> dict[str, Any]:
    """See who you are in the team: your id, name, role, parent and status."""
    workspace = Workspace.objects.find(caller.workspace_id)
    ids = {"id": str(workspace.id), "parent_id": workspace.parent_id and str(workspace.parent_id)}
    return ids | {name: getattr(workspace, name) for name in ("name", "role", "runtime", "status")}


@platform_tool(when=has_an_inbox)
def wait_for_message(caller: Caller, timeout_seconds: Annotated[float, Field(ge=0)] = 50) -> list[dict[str, Any]]:
    """Wait for tasks that others have given you. A task is listed again until you end it with `reply_to_message`.

    An empty list means that none came in time: call this again. A notice needs no reply.

    Args:
        timeout_seconds: The longest to wait; 0 only looks.
    """
    _heartbeat(caller)
    inbox = Activity.objects.filter(workspace=caller.workspace_id, activity_type=Activity.Type.A2A_RECEIVE)
    rows = list(inbox.filter(closed=False).order_by("sequence")[:MOST_AT_ONCE])
    inbox.filter(pk__in=[row.pk for row in rows if not row.delegation_id]).update(closed=True)
    once_each = {row.delegation_id or row.id: row for row in rows}  # a retry delivers it again
    return [_message(row) for row in once_each.values()]


@platform_tool(when=has_an_inbox)
def report_progress(caller: Caller, delegation_id: UUID, message: str) -> dict[str, Any]:
    """Say how a task is going. Do so every few minutes, or it is taken to be stuck. If the answer has `stop`, stop.

    Args:
        delegation_id: As `wait_for_message` gave it.
        message: A short note for whoever follows the task.
    """
    delegation, stop = reports.report_progress(_given(caller, delegation_id), message=message)
    return {"status": delegation.status} | ({"stop": stop.detail or stop.reason.value} if stop else {})


@platform_tool(when=has_an_inbox)
def reply_to_message(caller: Caller, delegation_id: UUID, text: str, failed: bool = False) -> dict[str, Any]:
    """End a task with your answer, which goes to whoever gave it to you.

    Args:
        delegation_id: As `wait_for_message` gave it.
        text: The whole answer, or why it could not be done.
        failed: Whether it could not be done.
    """
    if not text.strip():
        raise Refused("The reply is empty.")
    ending = Ending(reason=Reason.ERROR, detail=text) if failed else Ending(reason=Reason.OK, result=text)
    return {"status": reports.end(_given(caller, delegation_id).id, ending).status}


def _given(caller: Caller, delegation_id: UUID) -> Delegation:
    _heartbeat(caller)
    return Delegation.objects.filter(target=caller.workspace_id).defer("task", "result").find(delegation_id)


def _heartbeat(caller: Caller) -> None:
    """Keep the workspace online: such an agent sends no heartbeats, and an offline workspace is given no work."""
    registry.heartbeat(caller.workspace_id, registry.HeartbeatReport())


def _message(row: Activity) -> dict[str, Any]:
    kind = {"kind": "task", "delegation_id": str(row.delegation_id)} if row.delegation_id else {"kind": "notice"}
    return kind | {name: row.data[name] for name in SHOWN if row.data.get(name)}
