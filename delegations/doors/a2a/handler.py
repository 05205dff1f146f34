"""A2A's operations on the ledger. One handler serves one request, and holds no connection while it waits."""

import base64
import json
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from datetime import UTC, datetime
from typing import Any, TypeVar
from uuid import UUID, uuid4

from a2a.server.context import ServerCallContext as Context
from a2a.server.events import Event as Update
from a2a.server.request_handlers.request_handler import RequestHandler, validate_request_params
from a2a.types import a2a_pb2 as pb
from a2a.utils import errors
from a2a.utils.task import apply_history_length, validate_history_length, validate_page_size
from django.db import transaction
from django.db.models import Q
from google.protobuf.json_format import MessageToDict, ParseDict

from delegations import ledger
from delegations.doors.a2a import notifications, tasks
from delegations.doors.a2a.sending import Line
from delegations.doors.rest.delegations import CHANGES
from delegations.ledger.turns.endings import HELD
from delegations.models.delegation import RUNNING
from workspaces import live
from workspaces.errors import Conflict, NotFound, Refused
from workspaces.infrastructure.threads import in_thread
from workspaces.models import Event
from workspaces.models.event import EventQuerySet

T = TypeVar("T")
PushConfig = pb.TaskPushNotificationConfig

PAGE = 50
TOLD = ("DELEGATION_OUTPUT", "DELEGATION_NOTE")
REFUSALS: dict[type[Exception], type[errors.A2AError]] = {
    Refused: errors.InvalidParamsError,
    NotFound: errors.TaskNotFoundError,
    Conflict: errors.UnsupportedOperationError,
}


class LedgerHandler(RequestHandler):
    def __init__(
        self, line: Line, card: dict[str, Any], version: str, *, patience: float, deadline_seconds: float | None
    ) -> None:
        self.line, self.card, self.version = line, card, version
        self.patience, self.deadline_seconds = patience, deadline_seconds
        self.failure: Exception | None = None  # one that HTTP has a status for, and A2A has no code

    @validate_request_params
    async def on_message_send(self, params: pb.SendMessageRequest, context: Context) -> pb.Task | pb.Message:
        task = await self._run(self._send, params)
        if isinstance(task, pb.Message):
            return task
        if self.patience and not (params.configuration.return_immediately or tasks.at_rest(task)):
            task_id = task["id"]

            def rested() -> bool:
                nonlocal task
                return tasks.at_rest(task := self._translated(self._task, task_id))

            await live.until(rested, [task_id, HELD], timeout=self.patience, names=CHANGES)
        return apply_history_length(ParseDict(task, pb.Task()), params.configuration)

    @validate_request_params
    async def on_message_send_stream(self, params: pb.SendMessageRequest, context: Context) -> AsyncGenerator[Update]:
        self._needs("streaming", errors.UnsupportedOperationError)
        task = await self._run(self._send, params)
        if isinstance(task, pb.Message):
            yield task
            return
        async with aclosing(self._follow(task["id"], None if params.message.task_id else task)) as updates:
            async for update in updates:
                yield update

    @validate_request_params
    async def on_subscribe_to_task(self, params: pb.SubscribeToTaskRequest, context: Context) -> AsyncGenerator[Update]:
        self._needs("streaming", errors.UnsupportedOperationError)
        if (delegation := await self._run(self.line.find, params.id)).final:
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
                ledger.cancel(self.line.own(params.id).id)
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
        self._needs("pushNotifications", errors.PushNotificationNotSupportedError)
        await self._run(notifications.check, config := MessageToDict(params))
        stored = await self._run(lambda: notifications.add(self.line.own(params.task_id).id, config, self.version))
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
        await self._run(lambda: notifications.remove(self.line.own(params.task_id).id, params.id))

    async def on_get_extended_agent_card(
        self, params: pb.GetExtendedAgentCardRequest, context: Context
    ) -> pb.AgentCard:
        raise errors.UnsupportedOperationError("There is no extended card: the card itself already needs a token.")

    def _send(self, params: pb.SendMessageRequest) -> dict[str, Any] | pb.Message:
        validate_history_length(params.configuration)
        message = json.loads(json.dumps(MessageToDict(params.message)), parse_float=_number)
        attached = self.line.take_files(message)
        if self.line.is_reply(message):
            receipt = [pb.Part(text=self.line.reply(message, attached))]
            return pb.Message(message_id=str(uuid4()), role=pb.ROLE_AGENT, parts=receipt)
        if config := MessageToDict(params.configuration.task_push_notification_config):
            self._needs("pushNotifications", errors.PushNotificationNotSupportedError)
            notifications.check(config)
        with transaction.atomic():
            delegation = self.line.send(message, attached, self.deadline_seconds)
            if config:
                notifications.add(delegation.id, config, self.version)
            return tasks.read(delegation.id, self.line.platform_url)

    def _task(self, task_id: str) -> dict[str, Any]:
        self.line.caller.confirm()
        return tasks.read(self.line.find(task_id).id, self.line.platform_url)

    def _list(self, params: pb.ListTasksRequest, size: int) -> pb.ListTasksResponse:
        rows = tasks.as_tasks(self.line.visible).order_by("-changed_at", "-id")
        if params.context_id:
            rows = rows.filter(Q(context_id=params.context_id) | Q(context_id="", id__iexact=params.context_id))
        if params.status:
            rows = rows.filter(state=pb.TaskState.Name(params.status))
        if params.HasField("status_timestamp_after"):
            rows = rows.filter(changed_at__gte=params.status_timestamp_after.ToDatetime(UTC))
        page = pb.ListTasksResponse(page_size=size, total_size=rows.count())
        if params.page_token:
            try:
                time, last = base64.urlsafe_b64decode(params.page_token).decode().split()
                at = datetime.fromisoformat(time)
                rows = rows.filter(Q(changed_at__lt=at) | Q(changed_at=at, id__lt=UUID(last)))
            except ValueError:
                raise Refused("The pageToken is not one that a page gave.") from None
        found = list(rows[: size + 1])
        page.tasks.extend(
            apply_history_length(ParseDict(tasks.task_of(row, self.line.platform_url), pb.Task()), params)
            for row in found[:size]
        )
        if len(found) > size:
            position = f"{found[size - 1].changed_at.isoformat()} {found[size - 1].id}"
            page.next_page_token = base64.urlsafe_b64encode(position.encode()).decode()
        return page

    async def _follow(self, task_id: str, as_sent: dict[str, Any] | None = None) -> AsyncGenerator[Update]:
        """The task, its changes, and at last its artifacts and the status in which it comes to rest."""
        own = self.line.caller.speaks_for(self.line.workspace.id)  # what an agent says as it works is its own

        def events() -> EventQuerySet:
            return Event.objects.filter(delegation_id=task_id, name__in=[*CHANGES, *(TOLD if own else ())])

        feed = live.Feed(events, [task_id])
        await feed.seek(0 if as_sent else None)
        task = as_sent or await self._run(self._task, task_id)
        ids = {"taskId": task["id"], "contextId": task["contextId"]}
        yield ParseDict(task, pb.Task())
        async with aclosing(feed.batches()) as batches:
            while not tasks.at_rest(task):
                batch = await anext(batches)
                task = await self._run(self._task, task_id)
                for status in filter(None, map(_working, batch)):
                    yield ParseDict({**ids, "status": status}, pb.TaskStatusUpdateEvent())
        for artifact in task["artifacts"]:
            yield ParseDict({**ids, "artifact": artifact, "lastChunk": True}, pb.TaskArtifactUpdateEvent())
        yield ParseDict({**ids, "status": task["status"]}, pb.TaskStatusUpdateEvent())

    async def _configs(self, task_id: str) -> list[PushConfig]:
        configs = await self._run(lambda: notifications.configs(self.line.own(task_id).id))
        return [ParseDict(config, PushConfig()) for config in configs]

    def _needs(self, capability: str, error: type[errors.A2AError]) -> None:
        if not self.card["capabilities"][capability]:
            raise error(f"{self.line.workspace.name} has the capability {capability} switched off.")

    async def _run(self, function: Callable[..., T], *arguments: Any) -> T:
        return await in_thread(self._translated, function, *arguments)

    def _translated(self, function: Callable[..., T], *arguments: Any) -> T:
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
    """Protobuf has made a float of every number, and an agent should read 1 where 1 was sent."""
    return int(number) if (number := float(text)).is_integer() and abs(number) <= 2**53 else number


def _working(event: Event) -> dict[str, Any] | None:
    """The status that tells of a turn's start, or of what the agent says as it works."""
    if event.name in CHANGES:
        return {"state": tasks.WORKING} if event.payload["status"] in RUNNING else None
    if not isinstance(text := event.payload.get("text"), str):
        return None
    said = {"messageId": f"event-{event.id}", "role": "ROLE_AGENT", "parts": [{"text": text}]}
    return {"state": tasks.WORKING, "message": said}
