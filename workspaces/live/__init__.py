"""Waiting for events, in async code, with no thread and no database connection held meanwhile.

A *topic* is a workspace's id, a delegation's id, an event's name, or EVERYTHING. A notification only wakes those who
wait on one of its topics; they then read the tables, so a lost or doubled notification changes no answer.

    row = await live.until(read_if_final, [delegation_id], timeout=30, names={"DELEGATION_COMPLETE"})
    return await live.stream(request, live.Feed(lambda: Event.objects.filter(...), [delegation_id]), start=0)
"""

from workspaces.live.feed import Feed, serialize_event
from workspaces.live.listener import EVERYTHING, subscribe, until
from workspaces.live.sse import EventStream, stream, wants_stream

__all__ = ["EVERYTHING", "EventStream", "Feed", "serialize_event", "stream", "subscribe", "until", "wants_stream"]
