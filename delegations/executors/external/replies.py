"""A message from an external agent that answers work it was given. A reply is never new work."""

import uuid
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import Max

from delegations.executors.external import reports
from delegations.models import Delegation, File, Status
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.text import preview
from workspaces.agents import activity
from workspaces.errors import NotFound, Refused
from workspaces.models import Activity, Workspace
from workspaces.setup import secrets


def reply(
    agent: Workspace,
    to: UUID | None,
    text: str,
    delegation_id: UUID | None = None,
    message_id: str = "",
    made: Sequence[File] = (),
    parts: Sequence[dict[str, Any]] = (),
) -> UUID | None:
    """End the delegation named, or else the one from `to` (None: a person or a schedule) that has waited longest.

    Returns its id. A message that is sent twice ends only one.
    """
    if not (text.strip() or made):
        raise Refused("The reply is empty.")
    if delegation_id and not Delegation.objects.filter(pk=delegation_id, target=agent, source=to).exists():
        raise NotFound(f"{agent.name} was given no delegation {delegation_id} by the one it replies to.")
    receipt = uuid.uuid5(agent.id, f"{to} {message_id} {text}") if message_id else uuid.uuid4()
    if earlier := Activity.objects.filter(id=receipt).first():
        return earlier.delegation_id
    text = secrets.masker(agent.id)(text)
    with transaction.atomic():  # without its receipt, a repeated reply would end the next delegation too
        if delegation_id := delegation_id or _oldest_awaited(agent, to):
            reports.end(delegation_id, Ending(reason=Reason.OK, result=text), made=made, parts=parts)
        if to:
            sent = {"method": "reply", "source_id": agent.id, "target_id": to, "summary": preview(text)}
            activity.log(agent.id, Activity.Type.A2A_SEND, id=receipt, delegation_id=delegation_id, **sent)
    if to and to != agent.id:  # apart, or two agents that reply to each other would lock each other's logs
        _pass_on(agent, Workspace.objects.find(to), text, delegation_id)
    return delegation_id


def _oldest_awaited(agent: Workspace, source_id: UUID | None) -> UUID | None:
    awaited = Delegation.objects.open().filter(
        target=agent, source=source_id, status__in=[*RUNNING, Status.STUCK], handover__awaits_reply=True
    )
    # It cannot be answering what it has yet to read. More likely it answers work that was cancelled meanwhile.
    inbox = agent.activity.filter(activity_type=Activity.Type.A2A_RECEIVE, delegation_id__isnull=False)
    if inbox.filter(seen=True).exists():
        awaited = awaited.exclude(pk__in=inbox.filter(seen=False, closed=False).values("delegation_id"))
    oldest = awaited.alias(handed_over=Max("turn_set__started_at")).order_by("handed_over")
    return oldest.values_list("id", flat=True).first()


def _pass_on(agent: Workspace, to: Workspace, text: str, answered: UUID | None) -> None:
    """Put the reply in the inbox of whoever asked.

    It comes as a message from the recipient itself, so a client that replies to everything talks to nobody.
    """
    if answered and to.delivery_mode != Workspace.DeliveryMode.POLL:
        return  # it reads the result from the ledger
    data = {"source": "peer_agent", "peer_id": str(agent.id), "peer_name": agent.name, "peer_role": agent.role}
    about = {"delegation_id": answered and str(answered)}
    bodies: dict[str, Any] = {"request_body": about, "response_body": {"text": text, **about}}
    activity.deliver(to.id, text, method="delegate_result", source_id=to.id, data=data, **bodies)
