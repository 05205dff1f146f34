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
from delegations.features.a2a import notifications, sending, tasks
from delegations.features.a2a.parts import store_files, text_of
from delegations.models import Delegation, File
from delegations.models.delegation import RUNNING, DelegationQuerySet
from workspaces import live
from workspaces.api.base import ApiView
from workspaces.errors import Conflict, Forbidden, NotFound, Refused
from workspaces.infrastructure.threads import in_thread
from workspaces.models import Event, Workspace
from workspaces.models.event import EventQuerySet

T = TypeVar("T")
PushConfig = pb.TaskPushNotificationConfig

PAGE = 50
PROGRESS_EVENTS = ("DELEGATION_OUTPUT", "DELEGATION_NOTE")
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
        async with aclosing(self._follow(task["id"], None if params.message.task_id else task)) as updates:
            async for update in updates:
                yield update

    @validate_request_params
    async def on_subscribe_to_task(self, params: pb.SubscribeToTaskRequest, context: Context) -> AsyncGenerator[Update]:
        self._require("streaming", errors.UnsupportedOperationError)
        if (delegation := await self._run(self._find, params.id)).final:
            raise errors.UnsupportedOperationError(f"This task is {delegation.status}; get it instead.")
        async with aclosing(self._follow(str(delegation.id))) as updates:
            async for update in updates:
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
        self._require("pushNotifications", errors.PushNotificationNotSupportedError)
        await self._run(notifications.check, config := MessageToDict(params))
        stored = await self._run(lambda: notifications.add(self._own(params.task_id).id, config, self.version))
        return ParseDict(stored, PushConfig())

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
        await self._run(lambda: notifications.remove(self._own(params.task_id).id, params.id))

    async def on_get_extended_agent_card(
        self, params: pb.GetExtendedAgentCardRequest, context: Context
    ) -> pb.AgentCard:
        raise errors.UnsupportedOperationError("There is no extended card: the card itself already needs a token.")

    def _send(self, params: pb.SendMessageRequest) -> dict[str, Any] | pb.Message:
        validate_history_length(params.configuration)
        message = json.loads(json.dumps(MessageToDict(params.message)), parse_float=_number)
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
        agent, text = Workspace.objects.find(agent_id), text_of(message["parts"])
        delegation_id = teams.parse_delegation_id(named, "delegation_id")
        ended = replies.reply(agent, self.workspace.id, text, delegation_id, message["messageId"], attached)
        receipt = f"It ended the delegation {ended}." if ended else "No delegation was waiting for this reply."
        return pb.Message(message_id=str(uuid4()), role=pb.ROLE_AGENT, parts=[pb.Part(text=receipt)])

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

    async def _follow(self, task_id: str, as_sent: dict[str, Any] | None = None) -> AsyncGenerator[Update]:
        """Yield the task, its changes, and at last its artifacts and the status in which it comes to rest."""
        own = self.caller.speaks_for(self.workspace.id)  # what an agent says as it works is its own

        def events() -> EventQuerySet:
            return Event.objects.filter(delegation_id=task_id, name__in=[*CHANGES, *(PROGRESS_EVENTS if own else ())])

        feed = live.Feed(events, [task_id])
        await feed.seek(0 if as_sent else None)
        task = as_sent or await self._run(self._task, task_id)
        ids = {"taskId": task["id"], "contextId": task["contextId"]}
        yield ParseDict(task, pb.Task())
        async with aclosing(feed.batches()) as batches:
            while not tasks.at_rest(task):
                batch = await anext(batches)
                task = await self._run(self._task, task_id)
                for status in filter(None, map(_working_status, batch)):
                    yield ParseDict({**ids, "status": status}, pb.TaskStatusUpdateEvent())
        for artifact in task["artifacts"]:
            yield ParseDict({**ids, "artifact": artifact, "lastChunk": True}, pb.TaskArtifactUpdateEvent())
        yield ParseDict({**ids, "status": task["status"]}, pb.TaskStatusUpdateEvent())

    async def _configs(self, task_id: str) -> list[PushConfig]:
        configs = await self._run(lambda: notifications.configs(self._own(task_id).id))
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


def _number(text: str) -> float:
    """Parse a whole number as an int again: protobuf has made a float of each, and an agent should read 1 as 1."""
    return int(number) if (number := float(text)).is_integer() and abs(number) <= 2**53 else number


def _working_status(event: Event) -> dict[str, Any] | None:
    """Return the status that tells of a turn's start, or of what the agent says as it works."""
    if event.name in CHANGES:
        return {"state": tasks.WORKING} if event.payload["status"] in RUNNING else None
    if not isinstance(text := event.payload.get("text"), str):
        return None
    said = {"messageId": f"event-{event.id}", "role": "ROLE_AGENT", "parts": [{"text": text}]}
    return {"state": tasks.WORKING, "message": said}
