"""The calls of the existing platform's Python SDK, as it makes them and with what it reads from the answers."""

import hashlib
import io
import tarfile

import pytest

from delegations.ledger import status
from delegations.models import Delegation, Outcome
from tests.delegations.executors.external.kit import drain, external, message, now
from tests.harness.agents import submit
from tests.harness.cast import Api
from tests.harness.folders import write
from workspaces.setup import lifecycle, secrets

pytestmark = pytest.mark.django_db


class Sdk:
    def __init__(self, name, parent):
        self.workspace = external(name, parent, url="remote://no-inbound")
        self.id, self.cursor = str(self.workspace.id), None
        self.own = f"/workspaces/{self.id}"
        self.api = Api(self.register()["auth_token"])

    def register(self):
        body = {"id": self.id, "url": "remote://no-inbound", "agent_card": {"name": self.workspace.name}}
        return self.read(Api().post("/registry/register", body))

    def get(self, path, **query):
        return self.read(self.api.get(path, query, headers={"X-Workspace-ID": self.id}))

    def post(self, path, body):
        return self.read(self.api.post(path, body, headers={"X-Workspace-ID": self.id}))

    def read(self, answer):
        assert answer.status_code < 400, answer.text
        return answer.json()

    def say(self, path, said):
        return self.post(path, {"jsonrpc": "2.0", "id": "1", "method": "message/send", "params": {"message": said}})

    def answer_everything(self):
        """One round of its loop, with a handler that answers each message. Returns what it heard."""
        drain(self.workspace)
        cursor = {"since_id": self.cursor} if self.cursor else {}
        rows = self.get(f"{self.own}/activity", type="a2a_receive", limit=100, **cursor)
        for row in rows:
            self.cursor, text = row["id"], f"{self.workspace.name} heard {row['data']['text']}"
            if row["data"]["source"] == "canvas_user":
                self.post(f"{self.own}/notify", {"message": text})
            else:
                self.say(f"/workspaces/{row['source_id']}/a2a", message(text, role="agent"))
        return [row["data"]["text"] for row in rows]


@pytest.fixture
def ann(cast):
    return Sdk("ann", cast.boss)


@pytest.fixture
def ben(cast):
    return Sdk("ben", cast.boss)


def test_it_registers_again_pulls_secrets_beats_and_learns_of_its_deletion(ann):
    assert "auth_token" not in ann.register()
    secrets.store(ann.workspace.id, {"KEY": "value"})
    assert ann.get(f"{ann.own}/secrets/values") == {"KEY": "value"}
    beat = {"current_task": "", "active_tasks": 0, "error_rate": 0.0, "sample_error": "", "uptime_seconds": 3}
    ann.post("/registry/heartbeat", {"workspace_id": ann.id, **beat})
    assert ann.get(f"{ann.own}/state").items() >= {"status": "online", "paused": False, "deleted": False}.items()
    lifecycle.delete(ann.workspace.id)
    assert ann.api.get(f"{ann.own}/state").status_code == 404


def test_it_finds_a_peer_and_calls_it_once_by_both_ways(ann, ben):
    [peer] = [peer for peer in ann.get(f"/registry/{ann.id}/peers") if peer["id"] == ben.id]
    assert all(isinstance(peer[name], str) for name in ("name", "url", "role", "status"))
    said = message("hello")
    direct = ann.say(ann.get(f"/registry/discover/{ben.id}")["url"], said)
    proxied = ann.say(f"/workspaces/{ben.id}/a2a", said)
    assert direct["queue_id"] == proxied["queue_id"] == str(Delegation.objects.get().id)


def test_two_agents_that_answer_everything_fall_silent(ann, ben):
    ann.say(f"/workspaces/{ben.id}/a2a", message("hello"))
    rounds = [(ben.answer_everything(), ann.answer_everything()) for _ in range(3)]
    assert rounds == [(["hello"], ["ben heard hello"]), ([], []), ([], [])]
    assert Delegation.objects.get().result == "ben heard hello"


def test_a_first_poll_is_oldest_first_and_its_own_replies_do_not_come_back(ann):
    lifecycle.update(ann.workspace.id, max_concurrent_tasks=3)
    first, cancelled, last = (submit(ann.workspace, task) for task in ("first", "cancelled", "last"))
    drain(ann.workspace)
    status.move(cancelled.id, Outcome.CANCELLED, "not needed")
    assert (ann.answer_everything(), ann.answer_everything()) == (["first", "last"], [])
    assert (now(first).result, now(last).result) == ("ann heard first", "ann heard last")


def test_it_delegates_with_the_target_in_the_path(ann, ben):
    body = {"task": "review", "idempotency_key": hashlib.sha256(b"review:60").hexdigest()}
    [delegation_id] = {ann.post(f"/workspaces/{ben.id}/delegate", body)["delegation_id"] for _ in range(2)}
    ben.answer_everything()
    done = Delegation.objects.get(pk=delegation_id)
    assert (done.source, done.result) == (ann.workspace, "ben heard review")


def test_it_installs_a_plugin(ann, tmp_path, monkeypatch):
    monkeypatch.setenv("PLUGINS_DIR", str(write(tmp_path, {"style/plugin.yaml": "name: style"})))
    with tarfile.open(fileobj=io.BytesIO(ann.api.get(f"{ann.own}/plugins/style/download").content), mode="r:gz") as tar:
        assert tar.getnames() == ["plugin.yaml"]
    assert ann.post(f"{ann.own}/plugins", {"source": "local://style"})["status"] == "installed"
