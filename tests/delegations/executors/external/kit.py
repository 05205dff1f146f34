"""External agents on loopback, and a worker's part played in the test's own process."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from delegations.executors.external.dispatching import Dispatcher
from delegations.ledger.turns.lease import Lease
from tests.harness.cast import create_workspace
from workspaces.agents import registry

CARD_1_0 = {"name": "agent", "supportedInterfaces": [{"protocolBinding": "JSONRPC", "protocolVersion": "1.0"}]}


class FakeAgent(ThreadingHTTPServer):
    """`answer(request)` gives a body, `(status, body)`, or None to hang up."""

    daemon_threads = True

    def __init__(self, answer, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.answer, self.requests, self.pages = answer, [], {}
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def calls(self, method):
        return [request for request in self.requests if request.method == method]

    def stop(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """The platform hangs up on a slow answer."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.path in self.server.pages else 404)
        self.end_headers()
        self.wfile.write(self.server.pages.get(self.path, b""))

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        request = SimpleNamespace(
            path=self.path, headers=self.headers, body=body, method=body.get("method"), params=body.get("params")
        )
        self.server.requests.append(request)
        if (answer := self.server.answer(request)) is not None:
            status, content = answer if isinstance(answer, tuple) else (200, answer)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(content if isinstance(content, bytes) else json.dumps(content).encode())

    def log_message(self, *_):
        pass


def rpc(result):
    return {"jsonrpc": "2.0", "id": "1", "result": result}


def rpc_error(code, message):
    return {"jsonrpc": "2.0", "id": "1", "error": {"code": code, "message": message}}


def says(text):
    return rpc({"kind": "message", "role": "agent", "messageId": "m", "parts": [{"kind": "text", "text": text}]})


def task(state, text=""):
    status = {"state": state, "message": {"role": "agent", "parts": [{"kind": "text", "text": text}]}}
    return rpc({"kind": "task", "id": "their-task", "contextId": "theirs", "status": status})


def external(name="remote", parent=None, url="", **fields):
    return create_workspace(name, parent, external=True, url=url, **fields)


def beat(workspace, **fields):
    registry.heartbeat(workspace.id, registry.HeartbeatReport(**fields))


def polling(name="remote", parent=None, **fields):
    workspace = external(name, parent, **fields)
    beat(workspace)
    workspace.refresh_from_db()
    return workspace


def drain(workspace):
    while lease := Lease.claim(workspace.id, "test"):
        Dispatcher(lease, threading.Event()).run()


def now(row):
    row.refresh_from_db()
    return row


def message(text, **fields):
    return {"role": "user", "messageId": str(uuid.uuid4()), "parts": [{"kind": "text", "text": text}], **fields}


def call(api, workspace, method, headers=None, **params):
    body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    return api.post(f"/workspaces/{workspace.id}/a2a", body, headers=headers).json()


def send(api, workspace, text, **fields):
    return call(api, workspace, "message/send", message=message(text, **fields), configuration={"blocking": False})
