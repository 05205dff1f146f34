"""What an A2A message does to the ledger: it starts a task, or continues one."""

import hashlib
import json
import uuid
from typing import Any
from uuid import UUID

from django.db import transaction

from delegations.features import budgets, retrying, teams
from delegations.features.a2a.parts import beyond_text, keep, text_of, without_files
from delegations.features.approvals import questions
from delegations.models import Delegation, File, Status
from workspaces.errors import Conflict, Refused
from workspaces.models import Workspace


class OverBudget(Refused):
    status_code = 402


def start_task(
    source_id: UUID | None,
    target: Workspace,
    message: dict[str, Any],
    attached: list[File],
    deadline_seconds: float | None,
) -> Delegation:
    """Make a delegation of a message that names no task. The same message again gives the same delegation."""
    parts, metadata = message["parts"], message.get("metadata", {})
    text = text_of(parts)
    if not (text.strip() or attached):
        raise Refused("The message has no text, data or file.")
    if refusal := budgets.refusal(target.id, source_id):
        raise OverBudget(refusal)
    options: dict[str, Any] = {"message_id": message["messageId"]}
    if attached:
        options["files"] = [file.ref.model_dump() for file in attached]
    if kept := beyond_text(without_files(parts)):
        options["parts"] = kept
    if target.external and metadata:
        options["metadata"] = metadata
    # With the content, since a client that numbers its messages from 1 in each run must not get old answers.
    same = json.dumps([message["messageId"], message.get("contextId"), parts], sort_keys=True)
    terms = {"deadline_seconds": deadline_seconds} if deadline_seconds else {}
    return teams.delegate(
        source_id,
        target.id,
        text if text.strip() else f"Attached: {', '.join(file.name for file in attached)}",
        parent_id=teams.parse_delegation_id(metadata.get("parent_delegation_id"), "parent_delegation_id"),
        context_id=message.get("contextId", ""),
        idempotency_key=f"a2a:{hashlib.sha256(same.encode()).hexdigest()}",
        options=options,
        **terms,
    )[0]


@transaction.atomic
def continue_task(delegation_id: UUID, message: dict[str, Any]) -> Delegation:
    """Take a message to an open task as the answer to its question or, if it is stuck, as a retry."""
    delegation = Delegation.objects.locked().find(delegation_id)
    if message.get("contextId", delegation.conversation) != delegation.conversation:
        raise Refused("The contextId is not that of the task.")
    # A repeat must not answer the next question too.
    receipt = str(uuid.uuid5(delegation.id, json.dumps([message["messageId"], message["parts"]])))
    taken = delegation.options.get("messages_taken", [])
    if receipt in taken:
        return delegation
    if delegation.final:
        raise Conflict(f"This task is {delegation.status}. To go on, send its contextId with no taskId.")
    Delegation.objects.filter(pk=delegation.id).update(
        options=delegation.options | {"messages_taken": [*taken, receipt]}
    )
    if delegation.status == Status.STUCK:
        retrying.retry(delegation.id)
    else:
        question = questions.answer(delegation.id, text_of(message["parts"]))
        keep(delegation.id, f"answer-{question.id}", message["parts"])
    return delegation
