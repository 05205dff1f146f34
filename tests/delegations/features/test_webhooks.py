import socket
from contextlib import ExitStack

import pytest
import standardwebhooks
from django.db import transaction
from django.db.models.functions import Now

from delegations import ledger
from delegations.features.webhooks import outbox
from delegations.ledger import status
from delegations.ledger.turns.lease import Lease
from delegations.models import Status, Webhook
from tests.harness import wait_until
from tests.harness.agents import submit
from workspaces.state import status as workspace_status


def verified(receiver):
    return [standardwebhooks.Webhook(outbox.secret()).verify(post.body, post.headers) for post in receiver.got]


def test_a_result_is_delivered_signed_and_retried_under_the_same_id(platform, workspace, receiver):
    receiver.codes = [503]
    platform.client.post(
        "/delegations", json={"target_id": str(workspace.id), "task": "é", "webhook_url": receiver.url}
    )
    wait_until(Webhook.objects.exclude(delivered_at=None).exists)

    assert platform.client.get("/settings/webhooks").json()["secret"] == outbox.secret()
    first, second = verified(receiver)
    assert first == second
    assert (first["type"], first["data"]["result"]) == ("delegation.completed", "é")
    assert len({post.headers["webhook-id"] for post in receiver.got}) == 1


def test_a_change_that_is_rolled_back_tells_nobody(workspace, receiver):
    delegation = submit(workspace, options={"webhook_url": receiver.url})
    with transaction.atomic():
        ledger.cancel(delegation.id)
        assert Webhook.objects.exists()
        transaction.set_rollback(True)
    assert not Webhook.objects.exists()


def test_the_operator_is_alerted_to_what_needs_a_person(workspace, receiver, settings):
    settings.ALERT_WEBHOOK_URL = receiver.url
    submit(workspace)
    status.move(Lease.claim(workspace.id, "test").delegation.id, Status.STUCK, "no heartbeat")
    workspace_status.report_health(workspace.id, error_rate=0, wedge_reason="hung")
    outbox.send_due()

    alerts = {alert["type"]: (alert["data"]["workspace_name"], alert["data"]["reason"]) for alert in verified(receiver)}
    assert alerts == {"delegation.stuck": ("agent", "no heartbeat"), "workspace.degraded": ("agent", "Wedged: hung")}


@pytest.mark.parametrize(("code", "attempts"), [(500, 9), (302, 9), (410, 1)])
def test_a_receiver_that_keeps_failing_is_given_up_with_the_reason(db, receiver, code, attempts):
    receiver.codes = [code] * 20
    outbox.enqueue(receiver.url, "test", {}, headers={"Authorization": "Bearer theirs"})
    while Webhook.objects.exclude(due_at=None).update(due_at=Now()):
        outbox.send_due()

    assert Webhook.objects.values_list("attempts", "error").get() == (attempts, f"The receiver answered {code}.")
    assert [post.headers["Authorization"] for post in receiver.got] == ["Bearer theirs"] * attempts


def test_an_address_that_is_not_allowed_is_refused_when_stored_and_when_sent(api, workspace, receiver, settings):
    outbox.enqueue(receiver.url, "test", {})
    settings.ALLOWED_NETWORKS = []
    refused = api.post("/delegations", {"target_id": workspace.id, "task": "work", "webhook_url": receiver.url})
    outbox.send_due()

    assert "MOLECULE_ALLOWED_NETWORKS" in refused.json()["error"]
    assert "MOLECULE_ALLOWED_NETWORKS" in Webhook.objects.get(due_at=None).error
    assert not receiver.got


@pytest.mark.parametrize(
    ("hosts", "path"), [(1, "/hook"), (1, "/hook/{n}"), (8, "/hook/{n}")], ids=["one url", "one host", "many hosts"]
)
def test_receivers_that_never_answer_delay_no_other(db, receiver, monkeypatch, hosts, path):
    monkeypatch.setattr(outbox, "LONGEST_PASS_S", 0.1)
    monkeypatch.setattr(outbox, "LOOK_EVERY_S", 0.01)
    for name, most in {"TO_ONE_URL": 2, "TO_ONE_HOST": 4, "CROWDED": 8, "TO_ALL": 32}.items():
        monkeypatch.setattr(outbox, name, most)
    with ExitStack() as stack:
        for _ in range(hosts):
            port = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=100)).getsockname()[1]
            for n in range(40 if hosts == 1 else 5):
                outbox.enqueue(f"http://127.0.0.1:{port}{path.format(n=n)}", "unheard", {})
        outbox.send_due()
        for _ in range(5):
            outbox.enqueue(receiver.url, "heard", {})
        wait_until(lambda: outbox.send_due() or Webhook.objects.exclude(delivered_at=None).count() == 5, 5)
        assert not Webhook.objects.exclude(error="").exists()
    Webhook.objects.filter(attempts=0).delete()
    wait_until(lambda: outbox.send_due() or not Webhook.objects.filter(type="unheard", error="").exists())
