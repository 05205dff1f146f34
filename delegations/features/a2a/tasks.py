"""A delegation as an A2A task."""

import base64
from datetime import datetime
from typing import Any
from uuid import UUID

from django.db.models import Case, Exists, OuterRef, Q, Value, When
from django.db.models.functions import Coalesce

from delegations.features.a2a.parts import file_part, parts_of, recall
from delegations.features.files import store
from delegations.ledger.incidents.obstacles import obstacle_of
from delegations.models import Delegation, Question, Status
from delegations.models.delegation import DelegationQuerySet
from workspaces.errors import Refused

SUBMITTED, WORKING, INPUT_REQUIRED = "TASK_STATE_SUBMITTED", "TASK_STATE_WORKING", "TASK_STATE_INPUT_REQUIRED"
STATES = {
    Status.STUCK: INPUT_REQUIRED,  # it is not over, and will not go on by itself
    Status.COMPLETED: "TASK_STATE_COMPLETED",
    Status.FAILED: "TASK_STATE_FAILED",
    Status.CANCELLED: "TASK_STATE_CANCELED",
}


def _with_state(rows: DelegationQuerySet) -> Any:
    """Add the `state` and the `changed_at` that `task_of` reads."""
    asks = Exists(Question.objects.open().filter(delegation=OuterRef("pk")))
    state = Case(
        *(When(status=status, then=Value(state)) for status, state in STATES.items()),
        When(asks, status=Status.WAITING, then=Value(INPUT_REQUIRED)),
        When(turns=0, then=Value(SUBMITTED)),
        default=Value(WORKING),
    )
    return rows.annotate(state=state, changed_at=Coalesce("finished_at", "last_heartbeat", "created_at"))


def at_rest(task: dict[str, Any]) -> bool:
    """Say whether it has ended, needs input or is held, so that waiting longer is of no use."""
    return task["status"]["state"] not in (SUBMITTED, WORKING) or "held" in task["metadata"]


def has_ended(task: dict[str, Any]) -> bool:
    return task["status"]["state"] not in (SUBMITTED, WORKING, INPUT_REQUIRED)


def read(delegation_id: UUID, platform_url: str = "") -> dict[str, Any]:
    return task_of(_with_state(Delegation.objects.all()).find(delegation_id), platform_url)


def matching(rows: DelegationQuerySet, context_id: str, state: str, since: datetime | None) -> Any:
    """Apply the filters of A2A's ListTasks that are given, and put the latest change first."""
    found = _with_state(rows).order_by("-changed_at", "-id")
    if context_id:
        found = found.filter(Q(context_id=context_id) | Q(context_id="", id__iexact=context_id))
    if state:
        found = found.filter(state=state)
    return found.filter(changed_at__gte=since) if since else found


def page(rows: Any, size: int, token: str) -> tuple[list[Any], str]:
    """Return one page of what `matching` gave, and the token of the next page if there is one."""
    if token:
        try:
            time, last = base64.urlsafe_b64decode(token).decode().split()
            at = datetime.fromisoformat(time)
            rows = rows.filter(Q(changed_at__lt=at) | Q(changed_at=at, id__lt=UUID(last)))
        except ValueError:
            raise Refused("The pageToken is not one that a page gave.") from None
    found = list(rows[: size + 1])
    if len(found) <= size:
        return found, ""
    position = f"{found[size - 1].changed_at.isoformat()} {found[size - 1].id}"
    return found[:size], base64.urlsafe_b64encode(position.encode()).decode()


def task_of(row: Any, platform_url: str) -> dict[str, Any]:
    questions = list(row.questions.order_by("created_at")) if row.turns else []
    history = [_message(row, "task", parts_of(row, platform_url), "ROLE_USER")]
    for question in questions:
        history.append(asking(row, question))
        if question.answer:
            history.append(answering(row, question))
    status: dict[str, Any] = {"state": row.state, "timestamp": row.changed_at.isoformat().replace("+00:00", "Z")}
    obstacle = obstacle_of(row)
    if row.status == Status.STUCK:
        status["message"] = _message(row, f"stuck-{row.turns}", [{"text": why_stuck(row.error, obstacle.warning)}])
    elif row.error:
        status["message"] = _message(row, "error", [{"text": row.error}])
    elif row.state == INPUT_REQUIRED and (asked := next((q for q in questions if not q.closed_at), None)):
        status["message"] = asking(row, asked)
    elif obstacle.held:
        status["message"] = _message(row, "held", [{"text": obstacle.warning}])
    about = {"status": row.status, "outcome": row.outcome, "held": obstacle.held}
    return {
        "id": str(row.id),
        "contextId": row.conversation,
        "status": status,
        "artifacts": _artifacts(row, platform_url),
        "history": history,
        "metadata": {name: value for name, value in about.items() if value},
    }


def asking(row: Delegation, question: Question) -> dict[str, Any]:
    return _message(row, name := f"question-{question.id}", recall(row, name, question.text))


def answering(row: Delegation, question: Question) -> dict[str, Any]:
    return _message(row, name := f"answer-{question.id}", recall(row, name, question.answer), "ROLE_USER")


def why_stuck(error: str, warning: str = "") -> str:
    return " ".join(filter(None, [f"Stuck: {error}.", warning, "Any message to this task retries it."]))


def _message(row: Delegation, name: str, parts: list[dict[str, Any]], role: str = "ROLE_AGENT") -> dict[str, Any]:
    own_id = row.options.get("message_id") if name == "task" else None
    ids = {"messageId": own_id or f"{row.id}-{name}", "taskId": str(row.id), "contextId": row.conversation}
    return {**ids, "role": role, "parts": parts}


def _artifacts(row: Delegation, platform_url: str) -> list[dict[str, Any]]:
    made = [
        {"artifactId": str(file.id), "name": file.name, "parts": [file_part(file.ref.model_dump(), platform_url)]}
        for file in (store.artifacts_of(row.id) if row.turns else [])
    ]
    answer = {"artifactId": "result", "name": "result", "parts": recall(row, "result", row.result)}
    return [answer, *made] if row.result or (row.status == Status.COMPLETED and not made) else made
