"""A delegation's events as the status updates of its task. They follow from the events, so all streams agree."""

from typing import Any

from delegations.features.a2a import tasks
from delegations.models import Delegation, Question, Status
from delegations.models.delegation import RUNNING
from workspaces.models import Event

PROGRESS = ("DELEGATION_OUTPUT", "DELEGATION_NOTE")
QUESTION_CLOSED = "DELEGATION_QUESTION_CLOSED"


def status_after(event: Event, task: dict[str, Any]) -> dict[str, Any] | None:
    """Return the status that an event puts an open task in, if it is worth telling."""
    status, text = event.payload.get("status"), event.payload.get("text")
    if event.name in PROGRESS:
        return _saying(tasks.WORKING, text, event, task) if isinstance(text, str) else None
    if status == Status.STUCK:
        return _saying(tasks.INPUT_REQUIRED, tasks.why_stuck(event.reason), event, task)
    answered = event.payload.get("answered")
    if (status == Status.WAITING or answered) and (question := _open_at(event)):
        row = Delegation.objects.only("context_id", "options").find(question.delegation_id)
        return {"state": tasks.INPUT_REQUIRED, "message": tasks.asking(row, question)}
    return {"state": tasks.WORKING} if answered or status in RUNNING else None


def _open_at(event: Event) -> Question | None:
    asked = Question.objects.filter(delegation=event.delegation_id, created_at__lte=event.created_at)
    return asked.exclude(closed_at__lte=event.created_at).order_by("created_at").first()


def _saying(state: str, text: str, event: Event, task: dict[str, Any]) -> dict[str, Any]:
    ids = {"messageId": f"event-{event.id}", "taskId": task["id"], "contextId": task["contextId"]}
    return {"state": state, "message": {**ids, "role": "ROLE_AGENT", "parts": [{"text": text}]}}
