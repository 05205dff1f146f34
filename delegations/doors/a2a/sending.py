"""What a message to a workspace does: it asks for work, answers a question, or is the reply to work."""

import hashlib
import json
import uuid
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.db import transaction

from delegations.executors.external import answers, files, replies
from delegations.features import budgets, retrying, teams
from delegations.features.approvals import questions
from delegations.models import Delegation, File, Status
from delegations.models.delegation import DelegationQuerySet
from workspaces.api.base import Caller
from workspaces.errors import Conflict, Forbidden, NotFound, Refused
from workspaces.models import Workspace


class OverBudget(Refused):
    status_code = 402


@dataclass(frozen=True)
class Line:
    """Between a caller and the workspace that it addresses."""

    caller: Caller
    workspace: Workspace
    platform_url: str

    @property
    def visible(self) -> DelegationQuerySet:
        return teams.visible_to(self.caller.workspace_id).filter(target=self.workspace)

    def find(self, task_id: str) -> Delegation:
        try:
            return self.visible.find(UUID(task_id))
        except (ValueError, NotFound):
            raise NotFound(f"{self.workspace.name} has no task {task_id[:100]}.") from None

    def own(self, task_id: str) -> Delegation:
        delegation = self.find(task_id)
        if not self.caller.speaks_for(delegation.source_id):
            raise Forbidden("Only whoever asked for a task may do this to it.")
        return delegation

    def take_files(self, message: dict[str, Any]) -> list[File]:
        return files.take(message["parts"], self.caller.workspace_id)

    def is_reply(self, message: dict[str, Any]) -> bool:
        return message["role"] == "ROLE_AGENT" and not self.caller.is_admin

    def reply(self, message: dict[str, Any], attached: list[File]) -> str:
        """Says what became of it."""
        assert self.caller.workspace_id
        named = message.get("metadata", {}).get("delegation_id") or message.get("taskId")
        agent, text = Workspace.objects.find(self.caller.workspace_id), answers.text_of(message["parts"])
        answered = replies.reply(
            agent, self.workspace.id, text, _id(named, "delegation_id"), message["messageId"], attached
        )
        return f"It ended the delegation {answered}." if answered else "No delegation was waiting for this reply."

    def send(self, message: dict[str, Any], attached: list[File], deadline_seconds: float | None) -> Delegation:
        if message.get("taskId"):
            if attached:
                raise Refused("A task takes files only with its first message. Send these with its contextId alone.")
            return self._go_on(self.own(message["taskId"]), message)
        parts, metadata = message["parts"], message.get("metadata", {})
        text = answers.text_of(parts)
        if not (text.strip() or attached):
            raise Refused("The message has no text, data or file.")
        if refusal := budgets.refusal(self.workspace.id, self.caller.workspace_id):
            raise OverBudget(refusal)
        options: dict[str, Any] = {"message_id": message["messageId"]}
        if attached:
            options["files"] = [file.ref.model_dump() for file in attached]
        if any("data" in part for part in parts):
            options["parts"] = [part for part in parts if "text" in part or "data" in part]
        if self.workspace.external and metadata:
            options["metadata"] = metadata
        # With the content, since a client that numbers its messages from 1 in each run must not get old answers.
        same = json.dumps([message["messageId"], message.get("contextId"), parts], sort_keys=True)
        terms = {"deadline_seconds": deadline_seconds} if deadline_seconds else {}
        return teams.delegate(
            self.caller.workspace_id,
            self.workspace.id,
            text if text.strip() else f"Attached: {', '.join(file.name for file in attached)}",
            parent_id=_id(metadata.get("parent_delegation_id"), "parent_delegation_id"),
            context_id=message.get("contextId", ""),
            idempotency_key=f"a2a:{hashlib.sha256(same.encode()).hexdigest()}",
            options=options,
            **terms,
        )[0]

    @transaction.atomic
    def _go_on(self, delegation: Delegation, message: dict[str, Any]) -> Delegation:
        delegation = Delegation.objects.locked().find(delegation.id)
        if message.get("contextId", delegation.conversation) != delegation.conversation:
            raise Refused("The contextId is not that of the task.")
        # A repeat must not answer the next question too.
        receipt = str(uuid.uuid5(delegation.id, json.dumps([message["messageId"], message["parts"]])))
        taken = delegation.options.get("messages_taken", [])
        if receipt in taken:
            return delegation
        if delegation.final:
            raise Conflict(f"This task is {delegation.status}. To go on, send its contextId with no taskId.")
        if delegation.status == Status.STUCK:
            retrying.retry(delegation.id)
        else:
            questions.answer(delegation.id, answers.text_of(message["parts"]))
        options = delegation.options | {"messages_taken": [*taken, receipt]}
        Delegation.objects.filter(pk=delegation.id).update(options=options)
        return delegation


def _id(value: Any, name: str) -> UUID | None:
    try:
        return UUID(str(value)) if value else None
    except ValueError:
        raise Refused(f"{name} must be the id of a delegation.") from None
