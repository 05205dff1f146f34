"""The one writer of questions. The lock of a question's delegation is always taken first."""

import uuid
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models.functions import Now

from delegations.ledger import waits
from delegations.models import Delegation, Origin, Question, Wait
from molecule_runtime.text import clean
from workspaces.errors import Conflict, Refused
from workspaces.models import Workspace
from workspaces.setup import secrets
from workspaces.state import events


def can_ask(delegation: Delegation) -> bool:
    """Say whether anyone could answer. A schedule cannot, nor can a managed parent while it waits."""
    if delegation.origin == Origin.SCHEDULE:
        return False
    return not delegation.parent_id or Workspace.objects.filter(sent=delegation.id, runtime="external").exists()


@transaction.atomic
def ask(delegation_id: UUID, text: str, question_id: UUID | None = None) -> Question:
    """Ask, or with a `question_id` used before, see how it stands. The delegation waits, and its clock is stopped."""
    if not text.strip():
        raise Refused("The question is empty.")
    delegation = Delegation.objects.locked().defer("task", "result").find(delegation_id)
    own = Question.objects.filter(delegation__target=delegation.target_id)  # an earlier try may have asked it
    if question_id and (earlier := own.filter(pk=question_id).first()):
        return earlier
    if delegation.final:
        raise Conflict(f"This delegation is {delegation.status}, so it can ask nothing.")
    question = delegation.questions.create(
        id=question_id or uuid.uuid4(),
        text=secrets.masker(delegation.target_id)(text),
        expires_at=Now() + timedelta(seconds=settings.APPROVAL_EXPIRY_S),
    )
    question.refresh_from_db(fields=["expires_at"])
    waits.begin(delegation_id, Wait.Kind.PERSON, question.id, question.expires_at)
    _record_event("DELEGATION_QUESTION", question, text=question.text)
    return question


def current_id(question_id: UUID, retry_id: UUID) -> UUID:
    """Return the id under which a retry asks: a new one, if an earlier try was left without an answer."""
    while Question.objects.filter(pk=question_id, answer="").exclude(delegation=retry_id).exists():
        question_id = uuid.uuid5(question_id, "again")
    return question_id


def open_question(delegation_id: UUID) -> Question | None:
    """Return the oldest question that has no answer yet."""
    return Question.objects.open().filter(delegation=delegation_id).order_by("created_at").first()


@transaction.atomic
def answer(delegation_id: UUID, text: str, question_id: UUID | None = None) -> Question:
    """Answer that question, or else the oldest open one. Whether the caller asked for the work is its own to check."""
    if not text.strip():
        raise Refused("The answer is empty.")
    waits.lock(delegation_id)
    asked = Question.objects.filter(delegation=delegation_id)
    question = asked.filter(pk=question_id).first() if question_id else open_question(delegation_id)
    if not (question and close(question, text)):
        raise Conflict(f"This delegation is not waiting for an answer{' to that question' if question_id else ''}.")
    return question


@transaction.atomic
def close(question: Question, answer: str = "") -> bool:
    waits.lock(question.delegation_id)
    closed = Question.objects.open().filter(pk=question.pk).update(answer=clean(answer), closed_at=Now())
    question.refresh_from_db()
    if closed:
        _record_event("DELEGATION_QUESTION_CLOSED", question, answered=bool(answer))
        waits.end(question.delegation_id, question.id, f"its question {'was answered' if answer else 'expired'}")
    return bool(closed)


def _record_event(name: str, question: Question, **more: Any) -> None:
    parties = Delegation.objects.values("source_id", "target_id").get(pk=question.delegation_id)
    told = {"question_id": question.id, **parties, **more}
    events.record(name, parties["target_id"], delegation_id=question.delegation_id, **told)
