"""Looks after work that an external agent has: follows its task, and passes on a cancel or a request to stop.

Each check is one short Celery task, and the time of the next is in Postgres, so no thread waits and no death matters.
"""

import time
from contextlib import suppress
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db.models.functions import Now

from delegations.executors.external import checkpoints, input_required, reports
from delegations.executors.external.client import NO_SUCH_TASK, SHORT_REQUEST_S, AgentClient, NotTaken, Uncertain
from delegations.executors.external.responses import AgentResponse, State
from delegations.features.a2a.parts import store_files, text_of, without_files
from delegations.ledger import wakeups
from delegations.models import Delegation, File, Handover, Status, Turn, Worker
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces.errors import Conflict, Refused
from workspaces.infrastructure import sql
from workspaces.models import Event, Workspace

FIRST_POLLS_S = (0.02, 0.05, 0.1, 0.2, 0.4)  # a quick task need not wait for the next periodic pass
LONGEST_PAUSE_S = 30
CANCEL_TRIED_FOR = timedelta(minutes=10)

_POSTPONE_DUE = """
UPDATE delegations_handover SET due_at = statement_timestamp() + %(by)s WHERE delegation_id IN (
    SELECT delegation_id FROM delegations_handover WHERE due_at <= statement_timestamp()
    ORDER BY due_at LIMIT 1000 FOR NO KEY UPDATE SKIP LOCKED
) RETURNING delegation_id
"""
_POSTPONE_ONE = """
UPDATE delegations_handover SET due_at = statement_timestamp() + %(by)s WHERE delegation_id = %(id)s
RETURNING due_at, statement_timestamp() AS now
"""


def send_due() -> None:
    """Have a worker check on each row that is due. A message that is lost is sent again a lease later."""
    if Worker.objects.live().filter(runtimes__contains=[wakeups.EXTERNAL]).exists():
        for row in sql.execute(_POSTPONE_DUE, {"by": timedelta(seconds=settings.LEASE_S)}):
            if not wakeups.publish(row.delegation_id, wakeups.EXTERNAL, "delegations.attend"):
                return


def check_on(delegation_id: UUID) -> None:
    """Do what one row needs now (pass on a stop or a cancel, or poll its task), and set when it is next due."""
    by = timedelta(seconds=SHORT_REQUEST_S + settings.LEASE_S)
    for claim in sql.execute(_POSTPONE_ONE, {"id": delegation_id, "by": by}):
        handover = Handover.objects.select_related("delegation__target").get(pk=delegation_id)
        delegation, workspace = handover.delegation, handover.delegation.target
        turn = Turn.objects.open().filter(delegation=delegation_id).first()
        again = bool(turn and turn.stop_reason and not handover.stop_settled and checkpoints.request(workspace, turn))
        if not handover.task_id or workspace.delivery_mode != Workspace.DeliveryMode.PUSH:
            pass
        elif delegation.finished_at:
            again = _cancel(AgentClient(workspace), handover) and claim.now < delegation.finished_at + CANCEL_TRIED_FOR
        elif (turn and not turn.lease_until) or (delegation.status == Status.STUCK and claim.now < delegation.deadline):
            again |= _poll(AgentClient(workspace), delegation_id, delegation.turns, handover.task_id)
        age = (claim.now - (turn.started_at if turn else delegation.started_at)).total_seconds()
        pause = timedelta(seconds=min(age / 10, LONGEST_PAUSE_S, settings.DELEGATION_STUCK_THRESHOLD_S / 4))
        # Whoever has made it due in the meantime wins.
        Handover.objects.filter(pk=delegation_id, due_at=claim.due_at).update(due_at=Now() + pause if again else None)


def poll_briefly(agent: AgentClient, delegation_id: UUID, turn: int, response: AgentResponse) -> None:
    for pause in FIRST_POLLS_S:
        time.sleep(pause)
        if not _poll(agent, delegation_id, turn, response.task_id):
            return


def still_working(delegation_id: UUID, response: AgentResponse) -> bool:
    if response.state is State.INPUT_REQUIRED:
        return input_required.is_answered(delegation_id, response)
    return response.state is State.WORKING


def finish(delegation_id: UUID, turn: int, response: AgentResponse) -> None:
    """End the turn as the agent's last response says."""
    asked = Turn.objects.open().filter(delegation=delegation_id, number=turn).exclude(stop_reason="").first()
    made: list[File] = []
    links: list[dict[str, Any]] = []
    if response.state is State.COMPLETED:
        try:
            made = store_files(response.parts, Delegation.objects.only("target").find(delegation_id).target_id, links)
            lines = [response.text, *(str(link["url"]) for link in links)]
            ending = Ending(reason=Reason.OK, result="\n".join(filter(None, lines)))
        except Refused as refusal:
            ending = Ending(reason=Reason.ERROR, result=response.text, detail=str(refusal))
    elif response.state is State.INPUT_REQUIRED:
        with suppress(Conflict):
            input_required.ask(delegation_id, turn, response)
        return
    elif asked and response.task_id and not Handover.objects.get(pk=delegation_id).stop_settled:
        # An agent yields by ending its task, and that can be seen before its answer to the request is.
        ending = Ending(reason=Reason(asked.stop_reason), detail=asked.stop_detail)
    else:
        ending = Ending(reason=Reason.ERROR, result=text_of(response.parts), detail=response.text)
    with suppress(Conflict):
        reports.end(delegation_id, ending, turn, made, [*without_files(response.parts), *links])


def _poll(agent: AgentClient, delegation_id: UUID, turn: int, task_id: str) -> bool:
    """Fetch the agent's task, act on it, and say whether to poll again.

    A poll that fails is no heartbeat, so an agent that stays away makes the row stuck.
    """
    try:
        response = agent.get(task_id)
    except (NotTaken, Uncertain):
        return True
    if response.code == NO_SUCH_TASK:
        with suppress(Conflict):
            reports.end(delegation_id, Ending(reason=Reason.CRASHED, detail="its agent has lost the task"), turn)
    elif response.task_id and not still_working(delegation_id, response):
        finish(delegation_id, turn, response)
    else:
        if response.task_id:
            _note(delegation_id, turn, response.text if response.state is State.WORKING else "")
        return True
    return False


def _note(delegation_id: UUID, turn: int, text: str) -> None:
    with suppress(Conflict):
        lease = reports.heartbeat(delegation_id, turn)
        notes = Event.objects.filter(delegation_id=delegation_id, name="DELEGATION_NOTE").order_by("id")
        if text and text != notes.values_list("payload__text", flat=True).last():
            reports.add_note(lease, text)


def _cancel(agent: AgentClient, handover: Handover) -> bool:
    """Cancel the agent's task, and say whether that must be tried again."""
    try:
        agent.cancel(handover.task_id)
    except (NotTaken, Uncertain):
        return True
    Handover.objects.filter(pk=handover.pk).update(task_id="")
    return False
