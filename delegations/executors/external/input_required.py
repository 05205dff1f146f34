"""An agent's task that needs more input. The question goes to whoever asked for the work, and the answer comes back."""

import uuid
from typing import Any
from uuid import UUID

from django.db import transaction

from delegations.executors.external import reports
from delegations.executors.external.responses import Answer
from delegations.features.approvals import questions
from delegations.models import Handover, Question
from delegations.tools import Caller, people
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.text import preview
from workspaces.errors import Refused


def is_answered(delegation_id: UUID, answer: Answer) -> bool:
    """A task goes on showing its question until the agent has taken up the answer."""
    return Question.objects.filter(pk=_question_id(delegation_id, answer)).exclude(closed_at=None).exists()


@transaction.atomic
def ask(delegation_id: UUID, turn: int, answer: Answer) -> None:
    text = answer.text.strip() or "It did not say what."
    if not (answer.task_id and people.has_someone_to_answer(Caller.in_turn(reports.heard(delegation_id, turn)))):
        reports.end(delegation_id, Ending(reason=Reason.ERROR, detail=f"The agent needs more input: {text}"), turn)
        return
    question = questions.ask(delegation_id, text, _question_id(delegation_id, answer))
    reports.end(delegation_id, Ending(reason=Reason.WAITING, detail=f"waits for an answer to: {preview(text)}"), turn)
    known = {"task_id": answer.task_id, "context_id": answer.context_id, "question": question}
    Handover.objects.filter(pk=delegation_id).update(**known)


def with_the_answer(message: dict[str, Any], handover: Handover) -> dict[str, Any]:
    assert handover.question
    if not handover.question.answer:
        raise Refused(f"Nobody answered the agent's question in time: {handover.question.text}")
    ids = {"taskId": handover.task_id, "contextId": handover.context_id or message["contextId"]}
    return message | ids | {"parts": [{"text": handover.question.answer}]}


def _question_id(delegation_id: UUID, answer: Answer) -> UUID:
    return uuid.uuid5(delegation_id, answer.stamp)
