"""A2A's operations on the ledger. One handler serves one request, and holds no connection while it waits."""

import json
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from datetime import UTC
from typing import Any, TypeVar
from uuid import UUID, uuid4

from a2a.server.context import ServerCallContext as Context
from a2a.server.events import Event as Update
from a2a.server.request_handlers.request_handler import RequestHandler, validate_request_params
from a2a.types import a2a_pb2 as pb
from a2a.utils import errors
from a2a.utils.task import apply_history_length, validate_history_length, validate_page_size
from django.db import transaction
from google.protobuf.json_format import MessageToDict, ParseDict

from delegations import ledger
from delegations.doors import long_polls
from delegations.doors.a2a import cards
from delegations.doors.long_polls import CHANGES
from delegations.executors.external import replies
from delegations.features import teams
from delegations.features.a2a import notifications, sending, tasks, updates
from delegations.features.a2a.parts import store_files, text_of, without_files
from delegations.models import Delegation, File
from delegations.models.delegation import DelegationQuerySet
from workspaces import live
from workspaces.api.base import ApiView
from workspaces.errors import Conflict, Forbidden, NotFound, Refused
from workspaces.infrastructure.threads import in_thread
from workspaces.models import Event, Workspace

T = TypeVar("T")
PushConfig = pb.TaskPushNotificationConfig

PAGE = 50
REFUSALS: dict[type[Exception], type[errors.A2AError]] = {
    Refused: errors.InvalidParamsError,
    NotFound: errors.TaskNotFoundError,
    Conflict: errors.UnsupportedOperationError,
}


class LedgerHandler(RequestHandler):
    def __init__(self, view: ApiView, version: str, *, block_seconds: float, deadline_seconds: float | None) -> None:
        self.caller, self.workspace, self.platform_url = view.caller, view.workspace, view.platform_url
        self.card, self.version = cards.card(self.workspace, ""), version
        self.block_seconds, self.deadline_seconds = block_seconds, deadline_seconds
        self.failure: Exception | None = None  # one that HTTP has a status for, and A2A has no code
        self.closing = False  # the update that a stream is giving is its last

    @validate_request_params
    async def on_message_send(self, params: pb.SendMessageRequest, context: Context) -> pb.Task | pb.Message:
        task = await self._run(self._send, params)
        if isinstance(task, pb.Message):
            return task
        if self.block_seconds and not (params.configuration.return_immediately or tasks.at_rest(task)):
            task_id = task["id"]

            def at_rest() -> bool:
                nonlocal task
                return tasks.at_rest(task := self._translated(self._task, task_id))

            await long_polls.until(at_rest, task_id, self.block_seconds)
        return apply_history_length(ParseDict(task, pb.Task()), params.configuration)

    @validate_request_params
    async def on_message_send_stream(self, params: pb.SendMessageRequest, context: Context) -> AsyncGenerator[Update]:
        self._require("streaming", errors.UnsupportedOperationError)
        task = await self._run(self._send, params)
        if isinstance(task, pb.Message):
            yield task
            return
        as_sent = None if params.message.task_id else task
        async with aclosing(self._follow(task["id"], tasks.at_rest, as_sent)) as stream:
            async for update in stream:
                yield update

    @validate_request_params
    async def on_subscribe_to_task(self, params: pb.SubscribeToTaskRequest, context: Context) -> AsyncGenerator[Update]:
        self._require("streaming", errors.UnsupportedOperationError)
        if (delegation := await self._run(self._find, params.id)).final:
            raise errors.UnsupportedOperationError(f"This task is {delegation.status}; get it instead.")
        async with aclosing(self._follow(str(delegation.id), tasks.has_ended)) as stream:
            async for update in stream:
                yield update

    @validate_request_params
    async def on_get_task(self, params: pb.GetTaskRequest, context: Context) -> pb.Task:
        validate_history_length(params)
        return apply_history_length(ParseDict(await self._run(self._task, params.id), pb.Task()), params)

    @validate_request_params
    async def on_cancel_task(self, params: pb.CancelTaskRequest, context: Context) -> pb.Task:
        def cancel() -> dict[str, Any]:
            try:
                ledger.cancel(self._own(params.id).id)
            except Conflict as conflict:
                raise errors.TaskNotCancelableError(str(conflict)) from None
            return self._task(params.id)

        return ParseDict(await self._run(cancel), pb.Task())

    @validate_request_params
    async def on_list_tasks(self, params: pb.ListTasksRequest, context: Context) -> pb.ListTasksResponse:
        validate_history_length(params)
        validate_page_size(size := params.page_size if params.HasField("page_size") else PAGE)
        return await self._run(self._list, params, size)

    @validate_request_params
    async def on_create_task_push_notification_config(self, params: PushConfig, context: Context) -> PushConfig:
        task_id = await self._run(self._notifying, params.task_id)
        await self._run(notifications.check, config := MessageToDict(params))
        return ParseDict(await self._run(notifications.add, task_id, config, self.version), PushConfig())

    @validate_request_params
    async def on_get_task_push_notification_config(
        self, params: pb.GetTaskPushNotificationConfigRequest, context: Context
    ) -> PushConfig:
        for config in await self._configs(params.task_id):
            if config.id == params.id:
                return config
        raise errors.TaskNotFoundError(f"This task has no push notification config {params.id}.")

    @validate_request_params
    async def on_list_task_push_notification_configs(
        self, params: pb.ListTaskPushNotificationConfigsRequest, context: Context
    ) -> pb.ListTaskPushNotificationConfigsResponse:
        return pb.ListTaskPushNotificationConfigsResponse(configs=await self._configs(params.task_id))

    @validate_request_params
    async def on_delete_task_push_notification_config(
        self, params: pb.DeleteTaskPushNotificationConfigRequest, context: Context
    ) -> None:
        await self._run(lambda: notifications.remove(self._notifying(params.task_id), params.id))

    async def on_get_extended_agent_card(
        self, params: pb.GetExtendedAgentCardRequest, context: Context
    ) -> pb.AgentCard:
        raise errors.UnsupportedOperationError("There is no extended card: the card itself already needs a token.")

    def _send(self, params: pb.SendMessageRequest) -> dict[str, Any] | pb.Message:
        validate_history_length(params.configuration)
        message = json.loads(json.dumps(MessageToDict(params.message)), parse_float=number)
        if not all(part.WhichOneof("content") for part in params.message.parts):
            raise Refused("Each part must have one of text, raw, url and data.")
        attached = store_files(message["parts"], self.caller.workspace_id)
        if message["role"] == "ROLE_AGENT" and self.caller.workspace_id:
            return self._reply(self.caller.workspace_id, message, attached)
        if config := MessageToDict(params.configuration.task_push_notification_config):
            self._require("pushNotifications", errors.PushNotificationNotSupportedError)
            notifications.check(config)
        with transaction.atomic():
            if not message.get("taskId"):
                source_id = self.caller.workspace_id
                delegation = sending.start_task(source_id, self.workspace, message, attached, self.deadline_seconds)
            elif attached:
                raise Refused("A task takes files only with its first message. Send these with its contextId alone.")
            else:
                delegation = sending.continue_task(self._own(message["taskId"]).id, message)
            if config:
                notifications.add(delegation.id, config, self.version)
            return tasks.read(delegation.id, self.platform_url)

    def _reply(self, agent_id: UUID, message: dict[str, Any], attached: list[File]) -> pb.Message:
        """Take an agent's message as its reply to work that it was given, and say what became of it."""
        named = message.get("metadata", {}).get("delegation_id") or message.get("taskId")
        agent, delegation_id = Workspace.objects.find(agent_id), teams.parse_delegation_id(named, "delegation_id")
        text = text_of(parts := without_files(message["parts"]))
        ended = replies.reply(agent, self.workspace.id, text, delegation_id, message["messageId"], attached, parts)
        receipt = f"It ended the delegation {ended}." if ended else "No delegation was waiting for this reply."
        context_id = message.get("contextId") or str(uuid4())
        return pb.Message(
            message_id=str(uuid4()), context_id=context_id, role=pb.ROLE_AGENT, parts=[pb.Part(text=receipt)]
        )

    def _visible(self) -> DelegationQuerySet:
        return teams.visible_to(self.caller.workspace_id).filter(target=self.workspace)

    def _find(self, task_id: str) -> Delegation:
        try:
            return self._visible().find(UUID(task_id))
        except (ValueError, NotFound):
            raise NotFound(f"{self.workspace.name} has no task {task_id[:100]}.") from None

    def _own(self, task_id: str) -> Delegation:
        delegation = self._find(task_id)
        if not self.caller.speaks_for(delegation.source_id):
            raise Forbidden("Only whoever asked for a task may do this to it.")
        return delegation

    def _notifying(self, task_id: str) -> UUID:
        """Return the id of a task whose push notification configs the caller may read and change."""
        self._require("pushNotifications", errors.PushNotificationNotSupportedError)
        return self._own(task_id).id

    def _task(self, task_id: str) -> dict[str, Any]:
        self.caller.confirm()
        return tasks.read(self._find(task_id).id, self.platform_url)

    def _list(self, params: pb.ListTasksRequest, size: int) -> pb.ListTasksResponse:
        state = pb.TaskState.Name(params.status) if params.status else ""
        since = params.status_timestamp_after.ToDatetime(UTC) if params.HasField("status_timestamp_after") else None
        rows = tasks.matching(self._visible(), params.context_id, state, since)
        total, (found, token) = rows.count(), tasks.page(rows, size, params.page_token)
        listed = [
            apply_history_length(ParseDict(tasks.task_of(row, self.platform_url), pb.Task()), params) for row in found
        ]
        return pb.ListTasksResponse(tasks=listed, page_size=size, total_size=total, next_page_token=token)

    async def _follow(
        self, task_id: str, until: Callable[[dict[str, Any]], bool], as_sent: dict[str, Any] | None = None
    ) -> AsyncGenerator[Update]:
        """Yield the task, its changes, and at last its artifacts and the status that `until` waits for."""
        own = self.caller.speaks_for(self.workspace.id)  # what an agent says as it works is its own
        names = [*CHANGES, updates.QUESTION_CLOSED, *(updates.PROGRESS if own else ())]

        task: dict[str, Any]

        def done() -> bool:
            nonlocal task
            return until(task := self._task(task_id))

        def statuses(events: list[Event]) -> list[dict[str, Any]]:
            found = filter(None, (updates.status_after(event, task) for event in events))
            return [status for status in found if not until({"status": status, "metadata": {}})]

        feed = live.Feed(lambda: Event.objects.filter(delegation_id=task_id, name__in=names), [task_id], done)
        await feed.seek(0 if as_sent else None)
        task = as_sent or await self._run(self._task, task_id)
        ids = {"taskId": task["id"], "contextId": task["contextId"]}
        yield ParseDict(task, pb.Task())
        if not until(task):
            async with aclosing(feed.batches()) as batches:
                async for batch in batches:
                    for status in await self._run(statuses, batch):
                        yield ParseDict({**ids, "status": status}, pb.TaskStatusUpdateEvent())
        if not until(task):  # the caller has lost its right to the task, and this says so
            task = await self._run(self._task, task_id)
        for artifact in task["artifacts"]:
            yield ParseDict({**ids, "artifact": artifact, "lastChunk": True}, pb.TaskArtifactUpdateEvent())
        self.closing = True
        yield ParseDict({**ids, "status": task["status"]}, pb.TaskStatusUpdateEvent())

    async def _configs(self, task_id: str) -> list[PushConfig]:
        configs = await self._run(lambda: notifications.configs(self._notifying(task_id)))
        return [ParseDict(config, PushConfig()) for config in configs]

    def _require(self, capability: str, error: type[errors.A2AError]) -> None:
        if not self.card["capabilities"][capability]:
            raise error(f"{self.workspace.name} has the capability {capability} switched off.")

    async def _run(self, function: Callable[..., T], *arguments: Any) -> T:
        return await in_thread(self._translated, function, *arguments)

    def _translated(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call the function, and raise what it raises as an error of A2A's."""
        try:
            return function(*arguments)
        except errors.A2AError:
            raise
        except Exception as error:
            if type(error) in REFUSALS:
                raise REFUSALS[type(error)](str(error)) from None
            self.failure = error
            raise errors.InternalError(str(error) if isinstance(error, Refused) else "The platform failed.") from None


def number(text: str) -> float:
    """Parse a whole number as an int again: protobuf has made a float of each, and a reader should get 1 as 1."""
    return int(value) if (value := float(text)).is_integer() and abs(value) <= 2**53 else value
