"""The HTTP server at the agent's own address, where the platform announces turns.

It implements no A2A: any other caller is passed on to the platform, which checks the token and records the work.
"""

import asyncio
import hashlib
import hmac
import re
import socket
from collections.abc import AsyncIterator
from typing import Any
from uuid import UUID

import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from molecule_runtime.agent.card import CACHING, agent_card
from molecule_runtime.kernel.ending import Reason, Stop, describe
from molecule_runtime.standalone.turns import TurnKey, Turns

CARD = "/.well-known/agent-card.json"
PASSED_ON = ("authorization", "a2a-version", "a2a-extensions", "accept", "content-type", "x-timeout", "x-workspace-id")
PASSED_BACK = ("content-type", "cache-control", "retry-after", "www-authenticate", "x-accel-buffering")


class Server:
    def __init__(self, turns: Turns, url: str, inbound_secret: str) -> None:
        self.turns, self.url, self.inbound_secret = turns, url, inbound_secret
        self.configuration, self.platform = turns.configuration, turns.platform
        self.upstream = httpx.AsyncClient(
            base_url=self.platform.url + self.platform.workspace,
            timeout=httpx.Timeout(None, connect=5),  # a blocking send or a stream lasts as long as its task
            limits=httpx.Limits(max_connections=None),
        )

    def serve(self, listener: socket.socket) -> None:
        routes = [
            *(Route(path, self.a2a, methods=["POST"]) for path in ("/", "/a2a")),
            *(Route(path, self.card) for path in (CARD, f"/a2a{CARD}")),
            Route("/control/checkpoint", self.checkpoint, methods=["POST"]),
        ]
        app = _ignoring_spare_slashes(Starlette(routes=routes, exception_handlers={HTTPException: _error}))
        uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off")).run([listener])

    async def a2a(self, request: Request) -> Response:
        if not self._from_platform(request):
            answer = await self._forward(request, "/a2a")
            headers = {name: answer.headers[name] for name in PASSED_BACK if name in answer.headers}
            return StreamingResponse(_stream(answer), answer.status_code, headers)
        key = _key(await _body(request), "params", "message", "metadata")
        if not self.turns.begin(key):
            raise HTTPException(503, "This agent is shutting down.")
        return JSONResponse({"status": "accepted"}, 202)

    async def card(self, request: Request) -> Response:
        card = agent_card(self.configuration.spec, self.url)
        if self._from_platform(request):
            return _cacheable(card, request)
        answer = await self._forward(request, CARD)
        await answer.aread()
        if not answer.is_success:
            return Response(answer.content, answer.status_code, media_type=answer.headers.get("content-type"))
        return _cacheable(answer.json() | card, request)  # the platform's says how to authenticate

    async def checkpoint(self, request: Request) -> Response:
        """Stop a turn so that it can be resumed, and answer once none of its code runs any more."""
        if not self._from_platform(request):
            raise HTTPException(401, "Only the platform may ask this.")
        key = _key(body := await _body(request))
        if not self.configuration.profile.resumes:
            raise HTTPException(409, "This agent's runtime cannot resume a turn.")
        if host := self.turns.running.get(key):
            reason = Reason.CEILING if body.get("reason") == Reason.CEILING else Reason.CHECKPOINT
            host.stop = host.stop or Stop(reason, str(body.get("detail", "")))
            await asyncio.to_thread(host.join)
        return JSONResponse({"status": "stopped"})

    def _from_platform(self, request: Request) -> bool:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token.strip():
            raise HTTPException(401, "This needs a token, sent as `Authorization: Bearer <token>`.")
        known = filter(None, (self.inbound_secret, self.configuration.pulled.get("A2A_AUTH_TOKEN")))
        return any(hmac.compare_digest(token.strip().encode(), secret.encode()) for secret in known)

    async def _forward(self, request: Request, path: str) -> httpx.Response:
        headers = [(name, value) for name, value in request.headers.raw if name.decode() in PASSED_ON]
        content = request.stream() if request.method == "POST" else None
        params = dict(request.query_params)
        asked = self.upstream.build_request(request.method, path, content=content, headers=headers, params=params)
        try:
            return await self.upstream.send(asked, stream=True)
        except httpx.RequestError as error:
            raise HTTPException(503, f"This agent's platform cannot be reached: {describe(error)}") from None


def _ignoring_spare_slashes(app: ASGIApp) -> ASGIApp:
    """Wrap the app so that it answers a path with a final or a doubled slash, which it would redirect or refuse."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        await app({**scope, "path": re.sub("/+", "/", scope["path"]).rstrip("/") or "/"}, receive, send)

    return serve


def _cacheable(card: dict[str, Any], request: Request) -> Response:
    """Answer with a card that only its reader may cache, or with 304 if the reader has it."""
    response: Response = JSONResponse(card)
    etag = f'"{hashlib.sha256(response.body).hexdigest()[:32]}"'
    if {etag, "*"} & set(re.findall(r'"[^"]*"|\*', request.headers.get("if-none-match", ""))):
        response = Response(status_code=304)
    response.headers.update({"ETag": etag, **CACHING})
    return response


async def _stream(answer: httpx.Response) -> AsyncIterator[bytes]:
    try:
        async for chunk in answer.aiter_bytes():
            yield chunk
    finally:
        await asyncio.shield(answer.aclose())


async def _body(request: Request) -> Any:
    try:
        return await request.json()
    except ValueError as error:
        raise HTTPException(400, f"The body is not valid JSON: {error}.") from None


def _key(body: Any, *path: str) -> TurnKey:
    try:
        for name in path:
            body = body[name]
        return TurnKey(str(UUID(str(body["delegation_id"]))), int(body["turn"]))
    except (LookupError, TypeError, ValueError):
        raise HTTPException(400, f"{'.'.join(path) or 'The body'} must have a delegation_id and a turn.") from None


def _error(request: Request, error: Any) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if error.status_code == 401 else None
    return JSONResponse({"error": error.detail}, error.status_code, headers)
