"""Looks after work that an external agent has: follows its task, and passes on a cancel or a request to stop.

Each look is one short Celery task, and the time of the next is in Postgres, so no thread waits and no death matters.
"""

import time
from contextlib import suppress
from datetime import timedelta
from uuid import UUID

from django.conf import settings
from django.db.models.functions import Now

from delegations.executors.external import checkpoints, input_required, reports
from delegations.executors.external.client import NO_SUCH_TASK, SHORT_REQUEST_S, Agent, NotTaken, Uncertain
from delegations.executors.external.responses import Answer, State
from delegations.features.a2a.parts import store_files
from delegations.ledger import wakeups
from delegations.models import Delegation, File, Handover, Status, Turn, Worker
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces.errors import Conflict, Refused
from workspaces.infrastructure import sql
from workspaces.models import Event, Workspace

BATCH = 1000
FIRST_LOOKS_S = (0.02, 0.05, 0.1, 0.2, 0.4)  # a quick task need not wait for the next periodic pass
LONGEST_PAUSE_S = 30
CANCEL_TRIED_FOR = timedelta(minutes=10)

_POSTPONE = """
UPDATE delegations_handover SET due_at = statement_timestamp() + %(by)s WHERE delegation_id IN ({rows})
RETURNING delegation_id, due_at, statement_timestamp() AS now
"""
_DUE = f"""
SELECT delegation_id FROM delegations_handover WHERE due_at <= statement_timestamp()
ORDER BY due_at LIMIT {BATCH} FOR NO KEY UPDATE SKIP LOCKED
"""


def send_due() -> None:
    """The periodic pass. A message that is lost is sent again a lease later."""
    if Worker.objects.live().filter(runtimes__contains=[wakeups.EXTERNAL]).exists():
        for row in sql.execute(_POSTPONE.format(rows=_DUE), {"by": timedelta(seconds=settings.LEASE_S)}):
            if not wakeups.publish(row.delegation_id, wakeups.EXTERNAL, "delegations.attend"):
                return


def attend(delegation_id: UUID) -> None:
    by = timedelta(seconds=SHORT_REQUEST_S + settings.LEASE_S)
    for claim in sql.execute(_POSTPONE.format(rows="%(id)s"), {"id": delegation_id, "by": by}):
        handover = Handover.objects.select_related("delegation__target").get(pk=delegation_id)
        delegation, workspace = handover.delegation, handover.delegation.target
        turn = Turn.objects.open().filter(delegation=delegation_id).first()
        again = bool(turn and turn.stop_reason and not handover.stop_settled and checkpoints.ask(workspace, turn))
        if not handover.task_id or workspace.delivery_mode != Workspace.DeliveryMode.PUSH:
            pass
        elif delegation.finished_at:
            again = _cancel(Agent(workspace), handover) and claim.now < delegation.finished_at + CANCEL_TRIED_FOR
        elif (turn and not turn.lease_until) or (delegation.status == Status.STUCK and claim.now < delegation.deadline):
            again |= _look(Agent(workspace), delegation_id, delegation.turns, handover.task_id)
        age = (claim.now - (turn.started_at if turn else delegation.started_at)).total_seconds()
        pause = timedelta(seconds=min(age / 10, LONGEST_PAUSE_S, settings.DELEGATION_STUCK_THRESHOLD_S / 4))
        # Whoever has made it due in the meantime wins.
        Handover.objects.filter(pk=delegation_id, due_at=claim.due_at).update(due_at=Now() + pause if again else None)


def watch_briefly(agent: Agent, delegation_id: UUID, turn: int, answer: Answer) -> None:
    for pause in FIRST_LOOKS_S:
        time.sleep(pause)
        if not _look(agent, delegation_id, turn, answer.task_id):
            return


def goes_on(delegation_id: UUID, answer: Answer) -> bool:
    return (
        input_required.is_answered(delegation_id, answer)
        if answer.state is State.ASKING
        else answer.state is State.WORKING
    )


def conclude(delegation_id: UUID, turn: int, answer: Answer) -> None:
    """End the turn as the agent's last word says."""
    asked = Turn.objects.open().filter(delegation=delegation_id, number=turn).exclude(stop_reason="").first()
    made: list[File] = []
    if answer.state is State.COMPLETED:
        try:
            made = store_files(answer.files, Delegation.objects.only("target").find(delegation_id).target_id)
            ending = Ending(reason=Reason.OK, result=answer.text)
        except Refused as refusal:
            ending = Ending(reason=Reason.ERROR, result=answer.text, detail=str(refusal))
    elif answer.state is State.ASKING:
        with suppress(Conflict):
            input_required.ask(delegation_id, turn, answer)
        return
    elif asked and answer.task_id and not Handover.objects.get(pk=delegation_id).stop_settled:
        # An agent yields by ending its task, and that can be seen before its answer to the request is.
        ending = Ending(reason=Reason(asked.stop_reason), detail=asked.stop_detail)
    else:
        ending = Ending(reason=Reason.ERROR, detail=answer.text)
    with suppress(Conflict):
        reports.end(delegation_id, ending, turn, made)


def _look(agent: Agent, delegation_id: UUID, turn: int, task_id: str) -> bool:
    """Whether to look again. A look that fails is no heartbeat, so an agent that stays away makes the row stuck."""
    try:
        answer = agent.get(task_id)
    except (NotTaken, Uncertain):
        return True
    if answer.code == NO_SUCH_TASK:
        with suppress(Conflict):
            reports.end(delegation_id, Ending(reason=Reason.CRASHED, detail="its agent has lost the task"), turn)
    elif answer.task_id and not goes_on(delegation_id, answer):
        conclude(delegation_id, turn, answer)
    else:
        if answer.task_id:
            _note(delegation_id, turn, answer.text if answer.state is State.WORKING else "")
        return True
    return False


def _note(delegation_id: UUID, turn: int, text: str) -> None:
    with suppress(Conflict):
        lease = reports.heard(delegation_id, turn)
        notes = Event.objects.filter(delegation_id=delegation_id, name="DELEGATION_NOTE").order_by("id")
        if text and text != notes.values_list("payload__text", flat=True).last():
            reports.progress(lease, text)


def _cancel(agent: Agent, handover: Handover) -> bool:
    """Whether to try again."""
    try:
        agent.cancel(handover.task_id)
    except (NotTaken, Uncertain):
        return True
    Handover.objects.filter(pk=handover.pk).update(task_id="")
    return False
