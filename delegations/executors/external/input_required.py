"""Passes the question of an agent's task to whoever asked for the work, and brings the answer back."""

import uuid
from typing import Any
from uuid import UUID

from django.db import transaction

from delegations.executors.external import reports
from delegations.executors.external.responses import AgentResponse
from delegations.features.a2a import tasks
from delegations.features.a2a.parts import keep, without_files
from delegations.features.approvals import questions
from delegations.models import Handover, Question
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.text import preview
from workspaces.errors import Refused


def is_answered(delegation_id: UUID, response: AgentResponse) -> bool:
    """Say whether this question has been closed: a task shows it until the agent has taken up the answer."""
    return Question.objects.filter(pk=_question_id(delegation_id, response)).exclude(closed_at=None).exists()


@transaction.atomic
def ask(delegation_id: UUID, turn: int, response: AgentResponse) -> None:
    """End the turn to wait for an answer, or fail the work if nobody could give one."""
    text = response.text.strip() or "It did not say what."
    if not (response.task_id and questions.can_ask(reports.heartbeat(delegation_id, turn).delegation)):
        reports.end(delegation_id, Ending(reason=Reason.ERROR, detail=f"The agent needs more input: {text}"), turn)
        return
    question = questions.ask(delegation_id, text, _question_id(delegation_id, response))
    keep(delegation_id, f"question-{question.id}", without_files(response.parts))
    reports.end(delegation_id, Ending(reason=Reason.WAITING, detail=f"waits for an answer to: {preview(text)}"), turn)
    known = {"task_id": response.task_id, "context_id": response.context_id, "question": question}
    Handover.objects.filter(pk=delegation_id).update(**known)


def answer_message(message: dict[str, Any], handover: Handover) -> dict[str, Any]:
    assert handover.question
    if not handover.question.answer:
        raise Refused(f"Nobody answered the agent's question in time: {handover.question.text}")
    ids = {"taskId": handover.task_id, "contextId": handover.context_id or message["contextId"]}
    return message | ids | {"parts": tasks.answering(handover.delegation, handover.question)["parts"]}


def _question_id(delegation_id: UUID, response: AgentResponse) -> UUID:
    return uuid.uuid5(delegation_id, response.stamp)
