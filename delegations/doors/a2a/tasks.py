"""A delegation as an A2A task."""

from typing import Any
from uuid import UUID

from django.db.models import Case, Exists, OuterRef, Value, When
from django.db.models.functions import Coalesce

from delegations.executors.external import files, messages
from delegations.features.files import store
from delegations.ledger.incidents.obstacles import obstacle_of
from delegations.models import Delegation, Question, Status
from delegations.models.delegation import DelegationQuerySet

SUBMITTED, WORKING, INPUT_REQUIRED = "TASK_STATE_SUBMITTED", "TASK_STATE_WORKING", "TASK_STATE_INPUT_REQUIRED"
STATES = {
    Status.STUCK: INPUT_REQUIRED,  # it is not over, and will not go on by itself
    Status.COMPLETED: "TASK_STATE_COMPLETED",
    Status.FAILED: "TASK_STATE_FAILED",
    Status.CANCELLED: "TASK_STATE_CANCELED",
}


def as_tasks(rows: DelegationQuerySet) -> Any:
    """With the `state` and the `changed_at` that the functions below read."""
    asking = Exists(Question.objects.open().filter(delegation=OuterRef("pk")))
    state = Case(
        *(When(status=status, then=Value(state)) for status, state in STATES.items()),
        When(asking, status=Status.WAITING, then=Value(INPUT_REQUIRED)),
        When(turns=0, then=Value(SUBMITTED)),
        default=Value(WORKING),
    )
    return rows.annotate(state=state, changed_at=Coalesce("finished_at", "last_heartbeat", "created_at"))


def at_rest(task: dict[str, Any]) -> bool:
    return task["status"]["state"] not in (SUBMITTED, WORKING) or "held" in task["metadata"]


def read(delegation_id: UUID, platform_url: str = "") -> dict[str, Any]:
    return task_of(as_tasks(Delegation.objects.all()).find(delegation_id), platform_url)


def task_of(row: Any, platform_url: str) -> dict[str, Any]:
    questions = list(row.questions.order_by("created_at")) if row.turns else []
    history = [message(row, "task", messages.parts_of(row, platform_url), "ROLE_USER")]
    for question in questions:
        history.append(message(row, f"question-{question.id}", [{"text": question.text}]))
        if question.answer:
            history.append(message(row, f"answer-{question.id}", [{"text": question.answer}], "ROLE_USER"))
    status: dict[str, Any] = {"state": row.state, "timestamp": row.changed_at.isoformat().replace("+00:00", "Z")}
    obstacle = obstacle_of(row)
    if row.status == Status.STUCK:
        advice = " ".join(
            filter(None, [f"Stuck: {row.error}.", obstacle.warning, "Any message to this task retries it."])
        )
        status["message"] = message(row, f"stuck-{row.turns}", [{"text": advice}])
    elif row.error:
        status["message"] = message(row, "error", [{"text": row.error}])
    elif row.state == INPUT_REQUIRED and (asked := next((q for q in questions if not q.closed_at), None)):
        status["message"] = message(row, f"question-{asked.id}", [{"text": asked.text}])
    elif obstacle.held:
        status["message"] = message(row, "held", [{"text": obstacle.warning}])
    about = {"status": row.status, "outcome": row.outcome, "held": obstacle.held}
    return {
        "id": str(row.id),
        "contextId": row.conversation,
        "status": status,
        "artifacts": _artifacts(row, platform_url),
        "history": history,
        "metadata": {name: value for name, value in about.items() if value},
    }


def message(row: Delegation, name: str, parts: list[dict[str, Any]], role: str = "ROLE_AGENT") -> dict[str, Any]:
    own_id = row.options.get("message_id") if name == "task" else None
    ids = {"messageId": own_id or f"{row.id}-{name}", "taskId": str(row.id), "contextId": row.conversation}
    return {**ids, "role": role, "parts": parts}


def in_old_form(task: dict[str, Any]) -> dict[str, Any]:
    """For version 0.3."""
    status = {**task["status"], "state": task["status"]["state"].removeprefix("TASK_STATE_").lower().replace("_", "-")}
    if "message" in status:
        status["message"] = messages.old_message(status["message"])
    return task | {
        "kind": "task",
        "status": status,
        "history": [messages.old_message(said) for said in task["history"]],
        "artifacts": [made | {"parts": list(map(messages.old_part, made["parts"]))} for made in task["artifacts"]],
    }


def _artifacts(row: Delegation, platform_url: str) -> list[dict[str, Any]]:
    made = [
        {"artifactId": str(file.id), "name": file.name, "parts": [files.part_of(file.ref.model_dump(), platform_url)]}
        for file in (store.artifacts_of(row.id) if row.turns else [])
    ]
    answer = {"artifactId": "result", "name": "result", "parts": [{"text": row.result}]}
    return [answer, *made] if row.result or row.status == Status.COMPLETED else made
