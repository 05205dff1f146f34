"""A loopback HTTP server that keeps what is posted to it."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import pytest


class Posted(NamedTuple):
    path: str
    headers: dict
    body: bytes


@pytest.fixture
def receiver(settings):
    """It answers with the statuses in `codes`, and then with 204."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.got.append(
                Posted(self.path, dict(self.headers), self.rfile.read(int(self.headers["Content-Length"])))
            )
            self.send_response(server.codes.pop(0) if server.codes else 204)
            self.send_header("Content-Length", "0")
            self.end_headers()

    settings.ALLOWED_NETWORKS = ["127.0.0.1/32"]
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.got, server.codes, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
