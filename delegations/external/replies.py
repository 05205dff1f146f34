"""A message from an external agent that answers work it was given. A reply is never new work."""

from uuid import UUID

from django.db.models import Max

from delegations.external import reports
from delegations.models import Delegation, Status
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces import activity
from workspaces.errors import NotFound
from workspaces.models import Workspace


def reply(agent: Workspace, to: UUID | None, text: str, delegation_id: UUID | None = None) -> Delegation | None:
    """End the delegation named, or else the one from `to` (None: a person or a schedule) that has waited longest."""
    given = Delegation.objects.filter(target=agent, source=to)
    if delegation_id and not given.filter(pk=delegation_id).exists():
        raise NotFound(f"{agent.name} was given no delegation {delegation_id} by the one it replies to.")
    if not delegation_id:
        awaited = given.filter(status__in=[*RUNNING, Status.STUCK], handover__awaits_reply=True)
        oldest = awaited.alias(handed_over=Max("turn_set__started_at")).order_by("handed_over")
        delegation_id = oldest.values_list("id", flat=True).first()
    answered = reports.end(delegation_id, Ending(reason=Reason.OK, result=text)) if delegation_id else None
    if to and to != agent.id:
        _pass_on(agent, Workspace.objects.find(to), text, answered)
    return answered


def _pass_on(agent: Workspace, to: Workspace, text: str, answered: Delegation | None) -> None:
    """As a message from the recipient itself: a client that replies to everything then talks to nobody."""
    if answered and to.delivery_mode != Workspace.DeliveryMode.POLL:
        return  # it reads the result from the ledger
    data = {"source": "peer_agent", "peer_id": str(agent.id), "peer_name": agent.name, "peer_role": agent.role}
    about = {"delegation_id": answered and str(answered.id)}
    bodies = {"request_body": about, "response_body": {"text": text, **about}}
    activity.deliver(to.id, text, method="delegate_result", source_id=to.id, data=data, **bodies)
