"""Tools with which an agent turns to a person. None of them decides an approval."""

import json
from typing import Any
from uuid import UUID

from delegations.features import approvals
from delegations.features.approvals import questions
from delegations.models import Approval
from delegations.tools.registry import Caller, platform_tool
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import Call
from molecule_runtime.text import preview
from workspaces.agents import activity
from workspaces.errors import NotFound, Refused
from workspaces.models import Activity, Workspace


def has_someone_to_answer(caller: Caller) -> bool:
    return caller.lease is not None and questions.can_ask(caller.lease.delegation)


@platform_tool()
def send_message_to_user(caller: Caller, message: str) -> str:
    """Tell the people who watch you something now, and go on working. They do not reply.

    Args:
        message: The whole text.
    """
    if not message.strip():
        raise Refused("The message is empty.")
    message_id = caller.id_for("message")
    with caller.transaction():
        if not Activity.objects.filter(id=message_id).exists():
            workspace = Workspace.objects.find(caller.workspace_id)
            activity.notify(workspace, message, id=message_id, delegation_id=caller.working_on)
    return "Sent."


@platform_tool()
def request_approval(caller: Caller, action: str, reason: str = "") -> dict[str, Any]:
    """Ask a person for leave to do something, and wait for the decision. Do it only if the status is "approved".

    Args:
        action: Exactly what you mean to do.
        reason: Why, and what the person should know to decide.
    """
    return _decision(_approval(caller, action, reason=reason))


@platform_tool(when=lambda caller: caller.lease is None)
def check_approval(caller: Caller, approval_id: UUID) -> dict[str, Any]:
    """See whether an approval that was pending has been decided.

    Args:
        approval_id: As `request_approval` gave it.
    """
    if not (approval := Approval.objects.filter(pk=approval_id, workspace=caller.workspace_id).first()):
        raise NotFound(f"There is no approval {approval_id}.")
    return _decision(approval)


@platform_tool(when=has_someone_to_answer)
def request_input(caller: Caller, question: str) -> str:
    """Ask whoever gave you this task something that you cannot go on without, and wait for the reply.

    Args:
        question: The whole question.
    """
    assert caller.working_on
    question_id = caller.id_for("question")
    with caller.transaction():
        if caller.options.get("replaces"):
            question_id = questions.current_id(question_id, caller.working_on)
        asked = questions.ask(caller.working_on, question, question_id)
    if not asked.closed_at:
        raise Pending(f"waits for an answer to: {preview(asked.text, 1000)}")
    if not asked.answer:
        raise Failure("Nobody answered in time.")
    return asked.answer


def review(caller: Caller, call: Call) -> str:
    """Put a tool call that needs approval to a person, and return why it is denied, or "".

    Raises `Pending` until they have decided.
    """
    context = {"tool": call.name, "arguments": call.parsed}
    approval = _approval(caller, f"{call.name} {preview(call.arguments, 1000)}", context=context)
    if approval.pending:
        raise Pending(f"waits for the approval {approval.id}")
    if approval.status == Approval.Status.APPROVED:
        return ""
    return f"it was denied by {approval.decided_by}. {approval.note}".strip()


def reviewed(caller: Caller) -> Call | None:
    """Return the call as it was put to a person, if it ever was."""
    asked = Approval.objects.filter(pk=caller.id_for("approval"), context__has_key="tool").first()
    return Call(id="", name=asked.context["tool"], arguments=json.dumps(asked.context["arguments"])) if asked else None


def _approval(caller: Caller, action: str, **more: Any) -> Approval:
    approval_id = caller.id_for("approval")
    with caller.transaction():
        if caller.options.get("replaces"):
            approval_id = approvals.current_id(approval_id)
        approval = approvals.request(
            caller.workspace_id, action, delegation_id=caller.working_on, approval_id=approval_id, **more
        )
    if approval.pending and caller.lease:
        raise Pending(f"waits for approval of: {preview(approval.action)}")
    return approval


def _decision(approval: Approval) -> dict[str, Any]:
    told = {"approval_id": str(approval.id), "status": approval.status}
    return told | {name: value for name in ("decided_by", "note") if (value := getattr(approval, name))}
