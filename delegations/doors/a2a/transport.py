"""Passes one request of Django's to `a2a-sdk`'s JSON-RPC dispatcher, and its answer back."""

import asyncio
import json
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from a2a.server.routes.jsonrpc_dispatcher import JsonRpcDispatcher
from sse_starlette.sse import EventSourceResponse
from starlette.requests import Request

from delegations.doors import jsonrpc
from delegations.doors.a2a.handler import LedgerHandler
from workspaces.live.feed import KEEP_ALIVE_S


async def dispatch(handler: LedgerHandler, body: dict[str, Any]) -> dict[str, Any] | AsyncGenerator[str]:
    """Have the SDK answer one request. Returns a JSON-RPC response, or the frames of an event stream."""
    scope, receive = jsonrpc.as_asgi(body, {"a2a-version": handler.version})
    response = await JsonRpcDispatcher(handler, enable_v0_3_compat=True).handle_requests(Request(scope, receive))
    if isinstance(response, EventSourceResponse):
        return _frames(aiter(response.body_iterator))
    if handler.failure:
        raise handler.failure
    return dict(json.loads(bytes(response.body)))


async def _frames(events: AsyncIterator[Any]) -> AsyncGenerator[str]:
    while True:
        coming = asyncio.ensure_future(anext(events, None))
        try:
            while not (await asyncio.wait([coming], timeout=KEEP_ALIVE_S))[0]:
                yield ": keep-alive\n\n"
        finally:
            coming.cancel()
        if (event := coming.result()) is None:
            return
        yield f"data: {_final_when_asking(event['data'])}\n\n"


def _final_when_asking(data: str) -> str:
    """Mark an event that asks for input as final, which 0.3 requires of a stream's last and the SDK overlooks."""
    if '"input-required"' in data and "final" in (response := json.loads(data)).get("result", {}):
        response["result"]["final"] |= response["result"]["status"]["state"] == "input-required"
        return json.dumps(response)
    return data
