"""Server-sent events."""

import contextlib
import json
import re
from collections.abc import AsyncGenerator, AsyncIterator

from django.http import HttpRequest, StreamingHttpResponse

from workspaces.errors import Refused
from workspaces.live.feed import Feed, serialize_event


class EventStream(StreamingHttpResponse):
    """Closes its generator when the reader goes, which Django leaves to the garbage collector."""

    def __init__(self, frames: AsyncGenerator[str]) -> None:
        headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
        super().__init__(frames, content_type="text/event-stream", headers=headers)
        self.frames = frames

    async def __aiter__(self) -> AsyncIterator[bytes]:
        async with contextlib.aclosing(self.frames):
            async for frame in self.frames:
                yield frame.encode()


def wants_stream(request: HttpRequest) -> bool:
    return "text/event-stream" in request.headers.get("Accept", "")


async def stream(request: HttpRequest, feed: Feed, *, start: int | None = None) -> EventStream:
    """Follow the feed from Last-Event-ID, or else from `start`: 0 is the beginning and None is now."""
    if last := request.headers.get("Last-Event-ID"):
        start = event_id(last, "Last-Event-ID")
    await feed.seek(start)
    return EventStream(_frames(feed))


def event_id(text: str, name: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text):
        raise Refused(f"{name} must be the id of an event, which is a whole number.")
    return int(text)


async def _frames(feed: Feed) -> AsyncGenerator[str]:
    yield ": connected\n\n"
    async with contextlib.aclosing(feed.batches()) as batches:
        async for events in batches:
            frames = (f"id: {event.id}\ndata: {json.dumps(serialize_event(event))}\n\n" for event in events)
            yield "".join(frames) or ": keep-alive\n\n"
