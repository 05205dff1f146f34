"""Passes one request of Django's to `a2a-sdk`'s JSON-RPC dispatcher, and its answer back."""

import asyncio
import json
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from a2a.server.routes.jsonrpc_dispatcher import JsonRpcDispatcher
from sse_starlette.sse import EventSourceResponse
from starlette.requests import Request

from delegations.doors import jsonrpc
from delegations.doors.a2a.handler import LedgerHandler, number
from workspaces.live.feed import KEEP_ALIVE_S


async def dispatch(handler: LedgerHandler, body: dict[str, Any]) -> dict[str, Any] | AsyncGenerator[str]:
    """Have the SDK answer one request. Returns a JSON-RPC response, or the frames of an event stream."""
    scope, receive = jsonrpc.as_asgi(body, {"a2a-version": handler.version})
    response = await JsonRpcDispatcher(handler, enable_v0_3_compat=True).handle_requests(Request(scope, receive))
    if isinstance(response, EventSourceResponse):
        return _frames(aiter(response.body_iterator), handler)
    if handler.failure:
        raise handler.failure
    return dict(json.loads(bytes(response.body), parse_float=number))


async def _frames(events: AsyncIterator[Any], handler: LedgerHandler) -> AsyncGenerator[str]:
    while True:
        coming = asyncio.ensure_future(anext(events, None))
        try:
            while not (await asyncio.wait([coming], timeout=KEEP_ALIVE_S))[0]:
                yield ": keep-alive\n\n"
        finally:
            coming.cancel()
        if (event := coming.result()) is None:
            return
        response = json.loads(event["data"], parse_float=number)
        if "final" in response.get("result", {}):  # 0.3 marks a stream's last event, and the SDK only a task's
            response["result"]["final"] = handler.closing
        yield f"data: {json.dumps(response)}\n\n"
