"""The ASGI application, for HTTP and the WebSocket of events."""

import os

import django

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "molecule.settings")
django.setup(set_prefix=False)

from molecule.monitoring.logs import format_uvicorn_like_the_rest  # noqa: E402
from workspaces.api.base.serving import Handler, Receive, Scope, Send  # noqa: E402
from workspaces.api.websocket import serve_websocket  # noqa: E402

format_uvicorn_like_the_rest()
serve_http = Handler()


async def application(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "http":
        await serve_http(scope, receive, send)
    elif scope["type"] == "websocket":
        await serve_websocket(scope, receive, send)
