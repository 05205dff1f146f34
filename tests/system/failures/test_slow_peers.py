"""Servers and clients that send a byte now and then, and so never trip a timeout on one read."""

import asyncio
import socket
import threading
import time
from contextlib import suppress

import httpx
import pytest

from workspaces.api.base import serving
from workspaces.infrastructure import background, outbound


@pytest.fixture
def trickler(settings):
    def trickle():
        with suppress(OSError), server.accept()[0] as link:
            link.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 200\r\n\r\n")
            for _ in range(200):
                link.sendall(b" ")
                time.sleep(0.02)

    settings.ALLOWED_NETWORKS = ["127.0.0.1/32"]
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=trickle, daemon=True).start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}"


@pytest.mark.parametrize("send", [outbound.request, background.request])
def test_a_request_to_a_server_that_trickles_ends_at_its_deadline(trickler, send):
    with pytest.raises(httpx.TimeoutException):
        send("GET", trickler, timeout=0.2)


def test_a_request_whose_body_trickles_is_refused(monkeypatch):
    monkeypatch.setattr(serving, "SLOW_SENDER_S", 0.1)
    sent, chunks = [], iter(range(200))

    async def receive():
        await asyncio.sleep(0.02)
        return {"type": "http.request", "body": b" ", "more_body": next(chunks) < 199}

    async def send(message):
        sent.append(message)

    scope = {"type": "http", "method": "POST", "path": "/delegations", "headers": []}
    asyncio.run(serving.Handler()(scope, receive, send))
    assert sent[0]["status"] == 408
