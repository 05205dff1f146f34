"""Tools with which an agent works with other agents."""

from collections.abc import Callable
from typing import Any
from uuid import UUID

from delegations.features import teams
from delegations.features.files import access, store
from delegations.features.teams import directory
from delegations.ledger import waits
from delegations.ledger.incidents.obstacles import obstacle_of
from delegations.models import Delegation, Status, Wait
from delegations.models.delegation import DelegationQuerySet
from delegations.tools.registry import Caller, platform_tool
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.request import Focus
from molecule_runtime.kernel.tool import Pending
from workspaces.errors import Forbidden
from workspaces.models import Workspace
from workspaces.state import tree

MOST_LISTED = 50


def has_someone_to_ask(caller: Caller) -> bool:
    """Say whether it has peers or has asked already: a call under way must get its result, even if its peer is gone."""
    lease = caller.lease
    resumed = lease and (lease.number > 1 or lease.delegation.replaces)
    return caller.position.has_peers or bool(resumed and _children(caller).exists())


@platform_tool(when=has_someone_to_ask)
def delegate_task(caller: Caller, workspace: str, task: str, files: list[str] | None = None) -> Any:
    """Give a task to another agent, and wait for its answer. Several calls in one reply run side by side.

    Args:
        workspace: Its name or id.
        task: All that it needs to know; it sees nothing of your conversation.
        files: The ids of files to pass on: your attachments, or what your other tasks made.
    """
    return delegate_and_wait(caller, lambda: directory.find(caller.workspace_id, workspace), task, files=files)


@platform_tool(when=has_someone_to_ask)
def delegate_task_async(caller: Caller, workspace: str, task: str, files: list[str] | None = None) -> dict[str, Any]:
    """Give a task to another agent, and go on at once. `check_task_status` gives its answer later.

    Args:
        workspace: Its name or id.
        task: All that it needs to know; it sees nothing of your conversation.
        files: The ids of files to pass on: your attachments, or what your other tasks made.
    """
    with caller.transaction():
        return _report(_child(caller, lambda: directory.find(caller.workspace_id, workspace), task, files=files))


@platform_tool(when=has_someone_to_ask)
def check_task_status(caller: Caller, delegation_id: UUID | None = None, wait: bool = False) -> Any:
    """See how a task that you delegated stands, with its answer once there is one.

    Args:
        delegation_id: Leave it out to list the tasks that you have delegated.
        wait: Wait until that task has ended, instead of asking again and again.
    """
    asked = teams.visible_to(caller.workspace_id).filter(source=caller.workspace_id)
    if delegation_id is None:
        listed = asked & _children(caller).filter(retries__parent=None) if caller.working_on else asked
        return [_status(child) for child in listed.defer("task", "result").order_by("-created_at")[:MOST_LISTED]]
    with caller.transaction():
        child = _latest_try(asked.find(delegation_id))
        waiting = wait and child.parent_id == caller.working_on and _wait_for(caller, child)
    if waiting:
        raise Pending("waits for the tasks that it delegated")
    return _report(child)


@platform_tool(when=has_someone_to_ask)
def list_peers(caller: Caller) -> list[dict[str, Any]]:
    """List the agents around you (your parent, siblings and members), with their roles, skills and status."""
    workspace = Workspace.objects.find(caller.workspace_id)
    return [directory.describe(peer, workspace) for peer in tree.peers(workspace)]


def delegate_and_wait(
    caller: Caller, target: Callable[[], UUID], task: str, focus: Focus | None = None, files: list[str] | None = None
) -> Any:
    """Delegate a task and return its answer, or raise `Pending` until there is one.

    Outside a turn nothing can wait: an open child is described, and the same key later gives its answer.
    """
    with caller.transaction():
        child = _child(caller, target, task, focus, files)
        waiting = _wait_for(caller, child)
    if waiting:
        raise Pending("waits for the tasks that it delegated")
    if child.goes_on:
        return _report(child)
    if child.status == Status.COMPLETED:
        made = ", ".join(f"{file.name} (id {file.id})" for file in store.artifacts_of(child.id))
        return f"{child.result}\n\nFiles that it made: {made}" if made else child.result
    ended = f"is {child.status}" + (f" ({child.outcome})" if child.status == Status.FAILED else "")
    partial = f"\nWhat it had said by then: {child.result}" if child.result else ""
    raise Failure(f"The task {child.id} that you gave to {child.target.name} {ended}: {child.error}{partial}")


def _child(
    caller: Caller, target: Callable[[], UUID], task: str, focus: Focus | None = None, files: list[str] | None = None
) -> Delegation:
    """Find or make this call's child. The target is looked up only once: later, a name may mean another workspace."""
    child_id = caller.id_for("delegation")
    if child := teams.visible_to(caller.workspace_id).filter(pk=child_id).first():
        return _latest_try(child)
    if Delegation.objects.filter(pk=child_id).exists():
        raise Forbidden("That workspace has been moved out of your reach, and the task with it.")
    options = {"focus": focus.model_dump(exclude_defaults=True)} if focus else {}
    if files:
        lease = caller.lease
        readable = access.in_scope_of(lease.delegation) if lease else access.visible_to(caller.workspace_id)
        options |= store.as_options(files, readable)
    return teams.delegate(
        caller.workspace_id, target(), task, parent_id=caller.working_on, delegation_id=child_id, options=options
    )[0]


def _children(caller: Caller) -> DelegationQuerySet:
    """Return the children of the work in hand, and of the earlier tries that it stands in for."""
    return Delegation.objects.filter(parent__in=[caller.working_on, *caller.options.get("replaces", [])])


def _latest_try(child: Delegation) -> Delegation:
    """Follow a child to its latest retry: the retry of a parent retries the children that ended with it."""
    return [child, *(row for row in child.tries() if row.parent_id)][-1]


def _wait_for(caller: Caller, child: Delegation) -> bool:
    if not (caller.lease and child.goes_on):
        return False
    waits.begin(caller.lease.delegation.id, Wait.Kind.CHILD, child.id)
    return True


def _status(child: Delegation) -> dict[str, Any]:
    return {"delegation_id": str(child.id), "target_id": str(child.target_id), "status": child.status}


def _report(child: Delegation) -> dict[str, Any]:
    made = [file.ref.model_dump() for file in store.artifacts_of(child.id)] if child.final else []
    told = {"outcome": child.outcome, "result": child.result, "error": child.error, "files": made}
    told["warning"] = obstacle_of(child).warning
    return _status(child) | {key: value for key, value in told.items() if value}
