import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from workspaces.memory.stores import embedder, plugin, vectors


class Server(HTTPServer):
    """Answers JSON on loopback with `answer(method, path, body) -> (status, body)`, or with 503 while `down`."""

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), Handler)
        self.answer, self.down, self.requests = answer, False, []
        self.url = f"http://127.0.0.1:{self.server_port}"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        self.server.requests.append(body)
        status, answer = (503, {}) if self.server.down else self.server.answer(self.command, self.path, body)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(b"" if answer is None else json.dumps(answer).encode())

    do_POST = do_PUT = do_DELETE = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    monkeypatch.setattr(embedder, "COOLDOWN_S", 0)
    monkeypatch.setattr(embedder, "_cooldown_until", 0)
    monkeypatch.setattr(vectors, "_missing_until", 0)
    plugin._declared.cache_clear()
    servers = []

    def serve(answer):
        servers.append(Server(answer))
        threading.Thread(target=servers[-1].serve_forever, args=[0.01], daemon=True).start()
        return servers[-1]

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def endpoint(serve, settings):
    """An embedding endpoint. Its `model` knows two topics, and refuses a text that is long or has "poison" in it."""

    def model(text):
        topics = [("car", "automobile"), ("tea", "beverage")]
        return [sum(word in text for word in topic) for topic in topics] + [0.01] * server.padding

    def answer(method, path, body):
        assert (method, path) == ("POST", "/v1/embeddings")
        if body["model"] == "unknown" or any(len(text) > 1000 or "poison" in text for text in body["input"]):
            return server.refusal, {"error": {"message": "No."}}
        return 200, {"data": [{"index": n, "embedding": server.model(text)} for n, text in enumerate(body["input"])]}

    server = serve(answer)
    server.model, server.padding, server.refusal = model, 1, 400
    settings.EMBEDDING_MODEL, settings.EMBEDDING_URL = "topics", f"{server.url}/v1"
    settings.EMBEDDING_TIMEOUT_S = 30
    return server
