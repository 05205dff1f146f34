"""Delivery and the A2A server while real processes die."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from delegations.models import Delegation
from tests.delegations.executors.external.kit import beat, external, message, now, says, task
from tests.harness import wait_until
from tests.harness.agents import endings, reaches, settled, submit

pytestmark = pytest.mark.slow


def test_a_killed_worker_loses_neither_a_hand_over_nor_a_long_task(fleet, serve):
    fleet.env["MOLECULE_LEASE_S"] = "2"
    released = threading.Event()
    slow = serve(lambda _: released.wait(120) and says("handed over"))
    long = serve(lambda _: task("completed", "followed") if released.is_set() else task("working"))
    worker = fleet.worker()
    fleet.control(), fleet.beat()
    in_hand_over, followed = submit(external(url=slow.url)), submit(external(url=long.url))
    reaches(followed, "in_progress", timeout=90)
    wait_until(lambda: slow.requests)

    worker.kill()
    released.set()
    fleet.worker()
    assert (settled(in_hand_over, 90).result, endings(in_hand_over)) == ("handed over", ["lease_lost", "ok"])
    assert [request.params["message"]["messageId"] for request in slow.requests] == [str(in_hand_over.id)] * 2
    assert (settled(followed, 90).result, len(long.calls("message/send"))) == ("followed", 1)


def test_an_answer_that_arrives_while_the_database_is_down_is_kept(fleet, serve):
    released = threading.Event()
    agent = serve(lambda _: released.wait(120) and says("kept"))
    worker = fleet.worker().wait_ready()
    delegation = submit(external(url=agent.url))
    wait_until(lambda: agent.requests)
    with fleet.postgres_down():
        released.set()
        wait_until(lambda: "Leases cannot be renewed" in worker.log)
    assert (settled(delegation, 90).result, len(agent.requests)) == ("kept", 1)


def test_an_agent_that_heartbeats_for_ever_is_asked_to_checkpoint_and_fails_at_the_deadline(fleet, serve):
    fleet.env |= {"DELEGATION_SWEEPER_INTERVAL_S": "0.5", "DELEGATION_STUCK_THRESHOLD_S": "5"}
    agent = serve(lambda request: (409, {}) if request.path == "/control/checkpoint" else (202, b""))
    workspace = external(url=agent.url, runtime_config={"native_session_ceiling_seconds": 1})
    for handle in (fleet.worker(), fleet.control(), fleet.beat()):
        handle.wait_ready()
    beat(workspace, capabilities={"session": True})
    delegation = submit(workspace, deadline_seconds=10)
    behind = submit(workspace, "the ceiling applies only while work waits")
    wait_until(lambda: beat(workspace) or now(delegation).settled, 90)

    assert (delegation.status, delegation.outcome, now(workspace).status) == ("failed", "timeout", "degraded")
    assert [request.body["reason"] for request in agent.calls(None)] == ["ceiling"]
    reaches(behind, "dispatched")


def test_blocked_senders_hold_no_connection_and_hear_from_another_web_process(fleet):
    one, other = fleet.web(MOLECULE_DB_POOL=2), fleet.web()
    path = f"/workspaces/{external().id}/a2a"

    def post(web, method, **params):
        return web.client.post(path, json={"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).json()

    with ThreadPoolExecutor(20) as senders:
        blocking = {"configuration": {"blocking": True}}
        answers = [senders.submit(post, one, "message/send", message=message("hi"), **blocking) for _ in range(20)]
        wait_until(lambda: Delegation.objects.count() == 20, 90)
        for delegation in Delegation.objects.all():
            post(other, "tasks/cancel", id=str(delegation.id))
        assert {answer.result()["result"]["status"]["state"] for answer in answers} == {"canceled"}
    one.kill()
    assert post(other, "tasks/get", id=str(delegation.id))["result"]["status"]["state"] == "canceled"
