"""Serves HTTP. API routes skip Django's request cycle, which would start a thread for each and keep it to the end."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Mapping
from typing import IO, Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.exceptions import RequestAborted
from django.core.handlers.asgi import ASGIHandler
from django.db import close_old_connections
from django.http import HttpRequest, HttpResponseBase
from django.urls import Resolver404, ResolverMatch, get_resolver

from workspaces.api.base import failures
from workspaces.api.base.parsing import too_large
from workspaces.api.base.view import ApiView
from workspaces.errors import Refused
from workspaces.infrastructure.threads import in_thread

Scope = Any
Receive = Callable[[], Awaitable[Any]]
Send = Callable[[Any], Awaitable[None]]

SLOW_READER_S = 30.0
SLOW_SENDER_S = 30.0  # and for each KiB of a body that has arrived, a second more


class SlowSender(Refused):
    status_code = 408


class SlowReader(Exception):
    pass


def with_send_timeout(send: Send) -> Send:
    """Wrap `send` so that it gives up on a reader who has stopped reading."""

    async def send_or_drop(message: Mapping[str, Any]) -> None:
        try:
            async with asyncio.timeout(SLOW_READER_S):
                await send(message)
        except TimeoutError:
            raise SlowReader from None

    return send_or_drop


async def race(*jobs: Awaitable[Any]) -> None:
    """Run them until one ends, then cancel the others."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()


class Handler(ASGIHandler):
    """Calls an `ApiView` with no middleware, since it uses no session, cookie or template. The rest is Django's."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        match = _resolve(scope)
        view: Any = getattr(match and match.func, "cls", object)
        is_api = issubclass(view, ApiView)
        receive = _bounded(receive, view.max_bytes() if is_api else settings.MAX_REQUEST_BYTES)
        send = with_send_timeout(send)
        with contextlib.suppress(RequestAborted, SlowReader):
            try:
                if match and is_api:
                    with await self.read_body(receive) as body:
                        await race(self._serve(scope, body, match, send), receive())
                else:
                    await super().__call__(scope, receive, send)
            except Refused as refusal:
                await self.send_response(failures.error(refusal.status_code, str(refusal)), send)

    async def run_get_response(self, request: HttpRequest) -> HttpResponseBase:
        """Free the connection before sending. Django keeps it to the last byte, or for good if the reader goes."""
        try:
            return await super().run_get_response(request)
        finally:
            await sync_to_async(close_old_connections)()

    async def _serve(self, scope: Scope, body: IO[bytes], match: ResolverMatch, send: Send) -> None:
        request, _ = self.create_request(scope, body)
        if request is None:
            raise Refused("The query string is not valid UTF-8.")
        request.resolver_match = match
        request.META["CONTENT_LENGTH"] = str(body.seek(0, 2))  # without it, DRF takes a chunked body for none
        body.seek(0)
        response: HttpResponseBase = await match.func(request, **match.kwargs)
        try:
            if not response.streaming:
                response.setdefault("Content-Length", str(response.tell()))
            await self.send_response(response, send)
        finally:
            request.close()
            if response.streaming:
                await in_thread(response.close)


def _resolve(scope: Scope) -> ResolverMatch | None:
    try:
        return get_resolver().resolve(scope["path"].removeprefix(scope.get("root_path", "")))
    except Resolver404:
        return None


def _bounded(receive: Receive, limit: int) -> Receive:
    """Limit the size of a body and the time that it takes. What comes after it is only the client's leaving."""
    size, body_complete = 0, False
    clock = asyncio.get_running_loop().time
    began = clock()

    async def receive_within_limit() -> Any:
        nonlocal size, body_complete
        if body_complete:
            return await receive()
        try:
            async with asyncio.timeout_at(SLOW_SENDER_S + min(clock(), began + size / 1024)):
                message = await receive()
        except TimeoutError:
            raise SlowSender("The request's body arrives too slowly.") from None
        body_complete = not message.get("more_body")
        size += len(message.get("body", b""))
        if size > limit:
            raise too_large(limit)
        return message

    return receive_within_limit
