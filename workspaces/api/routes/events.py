from typing import Any
from uuid import UUID

from django.http import HttpResponseBase
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces import live
from workspaces.api.base import (
    EVENT_STREAM,
    AnyToken,
    ApiView,
    Caller,
    OwnWorkspace,
    OwnWorkspaceView,
    PageQuery,
    in_thread,
)
from workspaces.live import audience
from workspaces.models.event import Event, EventQuerySet


class EventSerializer(serializers.Serializer[Event]):
    id = serializers.IntegerField()
    event = serializers.CharField()
    workspace_id = serializers.UUIDField()
    delegation_id = serializers.UUIDField(allow_null=True)
    reason = serializers.CharField(allow_blank=True)
    timestamp = serializers.DateTimeField()
    payload = serializers.DictField()

    def to_representation(self, instance: Event) -> dict[str, Any]:
        return live.serialize_event(instance)


class EventQuery(PageQuery):
    event = serializers.CharField(required=False, source="name", help_text="Only events of this name.")


def feed_of(caller: Caller) -> live.Feed:
    """Return a feed of all that the caller may see, for as long as its token lives."""

    def source() -> EventQuerySet:
        caller.confirm()
        return audience.visible_to(caller.workspace_id)

    return live.Feed(source, audience.topics_of(caller.workspace_id))


class EventList(ApiView):
    def newest_first(self, events: EventQuerySet) -> Response:
        if name := self.query(EventQuery).get("name"):
            events = events.filter(name=name)
        return self.page(events, EventSerializer, "-id")


class Events(EventList):
    permission_classes = [AnyToken]

    @extend_schema(parameters=[EventQuery], responses={200: EventSerializer(many=True), **EVENT_STREAM})
    async def get(self, request: Request) -> HttpResponseBase:
        """The events that the token may see, newest first; with `Accept: text/event-stream`, live from now on."""
        if live.wants_stream(request):
            return await live.stream(request, feed_of(self.caller))
        return await in_thread(lambda: self.newest_first(audience.visible_to(self.caller.workspace_id)))


class WorkspaceEvents(EventList):
    permission_classes = [OwnWorkspace]

    @extend_schema(operation_id="events_of_workspace", parameters=[EventQuery], responses=EventSerializer(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """One workspace's events, newest first."""
        return self.newest_first(Event.objects.filter(workspace=self.workspace))


class WorkspaceEventStream(OwnWorkspaceView):
    @extend_schema(responses=EVENT_STREAM)
    async def get(self, request: Request, workspace_id: UUID) -> HttpResponseBase:
        """One workspace's events, live from now on or from `Last-Event-ID`."""

        def source() -> EventQuerySet:
            self.caller.confirm()
            return Event.objects.filter(workspace=workspace_id)

        await in_thread(lambda: self.workspace)
        return await live.stream(request, live.Feed(source, [workspace_id]))
