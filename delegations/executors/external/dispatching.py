"""Gives a claimed row to its external agent. If the worker dies first, the lease lapses and another does it."""

import logging
import threading
import time
from contextlib import suppress
from datetime import timedelta
from itertools import takewhile
from typing import Any

from django.db import transaction
from django.db.models.functions import Now

from delegations.executors.external import input_required, reports, tracking
from delegations.executors.external.client import NO_SUCH_TASK, AgentClient, NotTaken, Uncertain, send_params
from delegations.executors.external.responses import AgentResponse, State
from delegations.features import budgets
from delegations.features.a2a.parts import parts_of
from delegations.ledger import status
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.ledger.turns.outage import through_outages
from delegations.models import Delegation, Handover, Status, Turn
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel.ending import Ending, Reason, Stop, describe
from workspaces.agents import activity
from workspaces.errors import Refused
from workspaces.models import Workspace
from workspaces.setup import secrets
from workspaces.state import status as workspace_status

logger = logging.getLogger(__name__)

GRACE_S = 5  # for a request under way, whose answer names the task to follow or to cancel
FIRST_PAUSE_S = 5
LONGEST_BACKOFF_S = 60


class Dispatcher:
    def __init__(self, lease: Lease, stopping: threading.Event) -> None:
        self.lease, self.stopping, self.delegation = lease, stopping, lease.delegation
        self.give_up_at: float | None = None

    def run(self) -> None:
        try:
            self._deliver()
            return
        except Stop as stop:
            ending = Ending(reason=stop.reason, detail=stop.detail)
        except Uncertain as error:
            # As a crash, and not a passing fault: the agent may do the work each time that it is sent.
            why, pause = secrets.masker(self.delegation.target_id)(str(error)), 6**self.delegation.fruitless_turns
            ending = Ending(reason=Reason.CRASHED, detail=why, retry_after=FIRST_PAUSE_S * pause)
        except Refused as refusal:
            ending = Ending(reason=Reason.ERROR, detail=str(refusal))
        except Exception as error:
            logger.exception("%s could not be handed over.", self.delegation.id, extra={"event": "handover.broken"})
            ending = Ending(reason=Reason.CRASHED, detail=f"its worker failed: {describe(error)}")
        through_outages(lambda: end_turn(self.delegation.id, self.lease.number, ending), self.stopping)

    def _deliver(self) -> None:
        workspace = Workspace.objects.find(self.delegation.target_id)
        if workspace.problems:
            raise Stop(Reason.MENDABLE, " ".join(workspace.problems))
        if self.lease.budgeted and (limit := budgets.used_up(self.delegation)):
            raise Stop(Reason.BUDGET_EXCEEDED, limit)
        fresh = {"awaits_reply": False, "stop_settled": False}
        handover = Handover.objects.update_or_create(delegation_id=self.delegation.id, defaults=fresh)[0]
        message = _message(self.delegation, handover)
        if workspace.delivery_mode == Workspace.DeliveryMode.POLL:
            self._put_in_inbox(message)
            return
        agent = AgentClient(workspace)
        try:
            response = self._push(agent, handover, message)
        except NotTaken as refusal:
            self._requeue(workspace, refusal)
            return
        through_outages(lambda: self._accept(agent, response), self.stopping)

    @transaction.atomic
    def _put_in_inbox(self, message: dict[str, Any]) -> None:
        if self._release(awaits_reply=True):
            delegation = self.delegation
            activity.deliver(
                delegation.target_id,
                delegation.task,
                sender=Workspace.objects.filter(sent=delegation).first(),
                delegation_id=delegation.id,
                data={**message["metadata"], "context_id": delegation.conversation},
                request_body={"jsonrpc": "2.0", "method": "message/send", "params": send_params(message, "0.3")},
            )

    def _push(self, agent: AgentClient, handover: Handover, message: dict[str, Any]) -> AgentResponse:
        if handover.question:
            return agent.send(input_required.answer_message(message, handover), self._check_stop)
        # After a silence the agent may still have the task, and then it is not given the work again.
        if handover.task_id and (response := agent.get(handover.task_id)).code != NO_SUCH_TASK:
            return response
        return agent.send(message, self._check_stop)

    def _accept(self, agent: AgentClient, response: AgentResponse) -> None:
        reports.clear_trouble(self.delegation.target_id, workspace_status.UNREACHABLE)
        if response.task_id and tracking.still_working(self.delegation.id, response):
            if self._release(task_id=response.task_id, context_id=response.context_id, due_at=Now()):
                tracking.poll_briefly(agent, self.delegation.id, self.lease.number, response)
        elif response.state in (State.WORKING, State.ACKNOWLEDGED):
            self._release(task_id="", awaits_reply=True)
        else:
            tracking.finish(self.delegation.id, self.lease.number, response)
            self._release()

    @transaction.atomic
    def _release(self, **known: Any) -> bool:
        """Give up the lease, and say whether the turn goes on."""
        delegation = Delegation.objects.locked().only("status", "turns").find(self.delegation.id)
        turn = Turn.objects.open().filter(pk=self.lease.turn_id)
        goes_on = delegation.status in RUNNING and bool(turn.update(lease_until=None, lapsed_at=None))
        if not goes_on:
            turn.update(ended_at=Now(), reason=delegation.status)
        if known and delegation.turns == self.lease.number and (goes_on or delegation.settled):
            Handover.objects.filter(pk=delegation.id).update(**known, question=None)
        return goes_on

    def _requeue(self, workspace: Workspace, refusal: NotTaken) -> None:
        """Put the row back in its place, and have the whole queue wait for a heartbeat or a growing pause."""
        why = secrets.masker(workspace.id)(str(refusal))
        recent = workspace.turns.exclude(ended_at=None).order_by("-started_at").values_list("reason", flat=True)[:8]
        pause = max(2 ** len(list(takewhile(Reason.UNAVAILABLE.__eq__, recent))), refusal.retry_after)
        until = Now() + timedelta(seconds=min(pause, LONGEST_BACKOFF_S))
        Workspace.objects.filter(pk=workspace.id).update(backoff_until=until)
        if not refusal.busy:
            with suppress(Refused):
                workspace_status.report_trouble(workspace.id, workspace_status.UNREACHABLE, why)
        number, ended = self.lease.number, Reason.UNAVAILABLE.value
        if not status.move(self.delegation.id, Status.QUEUED, why, expected=RUNNING, turn=number, ended=ended):
            self._release()

    def _check_stop(self) -> None:
        stop = Stop(Reason.SHUTDOWN, "its worker was shut down") if self.stopping.is_set() else self.lease.stop
        # A pause or a checkpoint must not cut off an agent that answers only when it has finished.
        if stop and (stop.reason is Reason.SHUTDOWN or not stop.reason.gentle):
            self.give_up_at = self.give_up_at or time.monotonic() + GRACE_S
            if time.monotonic() > self.give_up_at:
                raise stop


def _message(delegation: Delegation, handover: Handover) -> dict[str, Any]:
    """Build the A2A message that gives a delegation to its agent, in the form of version 1.0."""
    metadata = {
        "delegation_id": str(delegation.id),
        "turn": delegation.turns,
        "source_id": delegation.source_id and str(delegation.source_id),
        "files": delegation.options.get("files"),
        "deadline": delegation.deadline.isoformat(),
    }
    return {
        "messageId": handover.message_id,
        "contextId": delegation.conversation,
        "role": "ROLE_USER",
        "parts": parts_of(delegation),
        "metadata": delegation.options.get("metadata", {}) | {key: value for key, value in metadata.items() if value},
    }
