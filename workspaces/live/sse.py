"""Server-sent events."""

import contextlib
import json
import re
from collections.abc import AsyncIterator

from django.http import HttpRequest, StreamingHttpResponse

from workspaces.errors import Refused
from workspaces.live.feed import Feed, wire


def wants_stream(request: HttpRequest) -> bool:
    return "text/event-stream" in request.headers.get("Accept", "")


async def stream(request: HttpRequest, feed: Feed, *, start: int | None = None) -> StreamingHttpResponse:
    """Follow the feed from Last-Event-ID, or else from `start`: 0 is the beginning and None is now."""
    if last := request.headers.get("Last-Event-ID"):
        start = event_id(last, "Last-Event-ID")
    await feed.seek(start)
    return event_stream(_frames(feed))


def event_stream(frames: AsyncIterator[str]) -> StreamingHttpResponse:
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return StreamingHttpResponse(frames, content_type="text/event-stream", headers=headers)


def event_id(text: str, name: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text):
        raise Refused(f"{name} must be the id of an event, which is a whole number.")
    return int(text)


async def _frames(feed: Feed) -> AsyncIterator[str]:
    yield ": connected\n\n"
    async with contextlib.aclosing(feed.batches()) as batches:
        async for events in batches:
            yield "".join(f"id: {e.id}\ndata: {json.dumps(wire(e))}\n\n" for e in events) or ": keep-alive\n\n"
