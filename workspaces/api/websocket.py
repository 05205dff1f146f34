"""/ws: the events that a token may see, one JSON text frame each."""

import contextlib
import json

from django.http import QueryDict

from workspaces import live
from workspaces.api.access import identify
from workspaces.api.base import failures, in_thread
from workspaces.api.base.serving import Receive, Scope, Send, SlowReader, race, with_send_timeout
from workspaces.api.routes.events import feed_of
from workspaces.errors import NotFound
from workspaces.live.sse import event_id

POLICY_VIOLATION = 1008


async def serve_websocket(scope: Scope, receive: Receive, send: Send) -> None:
    await receive()
    try:
        feed = await _open(scope)
    except Exception as exception:
        refusal = failures.error_response(exception, {})
        headers = [(b"content-type", b"application/json")]
        await send({"type": "websocket.http.response.start", "status": refusal.status_code, "headers": headers})
        await send({"type": "websocket.http.response.body", "body": refusal.content})
        return
    with contextlib.suppress(SlowReader, OSError):
        await send({"type": "websocket.accept"})
        await race(_forward(feed, with_send_timeout(send)), _until_closed(receive))


async def _open(scope: Scope) -> live.Feed:
    if scope["path"] != "/ws":
        raise NotFound("The only WebSocket is at /ws.")
    headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
    feed = feed_of(await in_thread(identify, headers.get("authorization", ""), headers.get("x-workspace-id", "")))
    after = QueryDict(scope["query_string"]).get("after")
    await feed.seek(event_id(after, "after") if after else None)
    return feed


async def _forward(feed: live.Feed, send: Send) -> None:
    async with contextlib.aclosing(feed.batches()) as batches:
        async for events in batches:
            for event in events:
                await send({"type": "websocket.send", "text": json.dumps(live.serialize_event(event))})
    await send({"type": "websocket.close", "code": POLICY_VIOLATION, "reason": "The token has been revoked."})


async def _until_closed(receive: Receive) -> None:
    while (await receive())["type"] != "websocket.disconnect":
        pass
