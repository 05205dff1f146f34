"""Delivery to agents that have a URL."""

import threading
from datetime import timedelta

import pytest
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.external import tracking
from delegations.executors.watchdog import sweeper
from delegations.features import retrying
from delegations.models import Delegation, Handover, Turn
from molecule_runtime.kernel.ending import Reason
from tests.delegations.executors.external.kit import CARD_1_0, beat, drain, external, now, rpc, rpc_error, says, task
from tests.harness.agents import endings, submit
from workspaces.agents import registry, tokens
from workspaces.errors import Conflict
from workspaces.models import Event, Workspace
from workspaces.state import status

pytestmark = pytest.mark.django_db
AN_HOUR_AGO = Now() - timedelta(hours=1)


def deliver(agent, card=None, **fields):
    workspace = external(url=agent.url, **fields)
    if card:
        registry.update_card(workspace.id, card=card)
    delegation = submit(workspace)
    drain(workspace)
    return now(delegation)


def again(delegation):
    Delegation.objects.update(not_before=None)
    Workspace.objects.update(backoff_until=None)
    drain(delegation.target)
    return now(delegation)


def look(delegation):
    tracking.check_on(delegation.id)
    return now(delegation)


def chunks(*texts):
    return {"parts": [{"text": text} for text in texts]}


@pytest.mark.parametrize(
    ("answer", "result"),
    [
        (says("hello"), "hello"),
        (rpc({"parts": [{"type": "text", "text": "a\x00b"}]}), "a\ufffdb"),
        (task("completed", "in its status"), "in its status"),
        (
            rpc({"task": {"status": {"state": "TASK_STATE_COMPLETED"}, "artifacts": [chunks("a", "b"), chunks("c")]}}),
            "ab\nc",
        ),
        (rpc({"message": {"parts": [{"data": {"n": 1}}]}}), '{"n": 1}'),
        ({"status": "ok", "result": "from the SDK"}, "from the SDK"),
        ({"status": "ok", "result": {"total": 3}}, '{"total": 3}'),
    ],
)
def test_an_answer_completes_the_delegation(serve, answer, result):
    done = deliver(serve(lambda _: answer))
    assert (done.status, done.result, endings(done)) == ("completed", result, ["ok"])


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (rpc_error(-32000, "quota exceeded"), "quota exceeded (code -32000)"),
        (task("failed", "out of credit"), "ended as failed: out of credit"),
        (task("rejected"), "ended as rejected"),
        ({"status": "ok", "result": {"error": "no model"}}, "no model"),
        ((500, {"error": "the handler raised"}), "500: the handler raised"),
        ((302, b""), "answered 302"),
        (b"<html>Sign in</html>", "not JSON"),
        (b"[" + b" " * 10 * 1024**2 + b"]", "longer than"),
        (rpc_error(-32601, "no such method"), "neither version"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_failure_is_never_recorded_as_success(serve, answer, cause):
    failed = deliver(serve(lambda _: answer))
    assert (failed.status, failed.outcome) == ("failed", "error")
    assert cause in failed.error


@pytest.mark.parametrize(
    "answer",
    [(202, b""), b"OK", {"status": "ok", "result": None}, rpc({"status": "queued"}), {"queued": True}, says(""), {}],
    ids=str,
)
def test_an_acknowledgement_stays_open_until_its_answer_or_its_deadline(serve, api_as, answer):
    agent = serve(lambda _: answer)
    answered, forgotten = deliver(agent), deliver(agent)
    Delegation.objects.update(last_heartbeat=AN_HOUR_AGO)
    sweeper.sweep()
    assert (now(answered).status, now(forgotten).status) == ("dispatched", "dispatched")
    assert list(Turn.objects.open().values_list("lease_until", flat=True)) == [None, None]

    api_as(answered.target).post(f"/delegations/{answered.id}/result", {"result": "at last"})
    Delegation.objects.update(deadline=Now())
    sweeper.sweep()
    assert (now(answered).result, now(forgotten).outcome) == ("at last", "timeout")


def test_the_card_chooses_the_version_and_a_wrong_card_is_survived(serve):
    old_only = serve(lambda r: says("hi") if r.method == "message/send" else rpc_error(-32601, "Method not found"))
    done = deliver(old_only, CARD_1_0)

    new, old = old_only.requests
    assert (new.method, new.headers["A2A-Version"], done.result) == ("SendMessage", "1.0", "hi")
    assert old.params["message"]["parts"] == [{"kind": "text", "text": "work"}]
    assert old.params["message"]["messageId"] == old.params["message"]["metadata"]["delegation_id"] == str(done.id)
    assert old.headers["Authorization"] == f"Bearer {tokens.inbound_secret(done.target_id)}"


def test_a_server_gets_the_bearer_that_it_wants_and_cannot_leak_it(serve):
    agent = serve(lambda request: (401, {"error": f"{request.headers['Authorization']} has expired"}))
    failed = deliver(agent, secrets={"A2A_AUTH_TOKEN": "their-own-token"})
    assert agent.requests[0].headers["Authorization"] == "Bearer their-own-token"
    assert "Bearer [secret] has expired" in failed.error


def test_a_lost_answer_is_retried_with_the_same_message_id_and_then_stuck(serve):
    agent = serve(lambda _: None)
    delegation = again(again(deliver(agent)))
    assert (delegation.status, "gave no answer" in delegation.error) == ("stuck", True)
    assert [request.params["message"]["messageId"] for request in agent.requests] == [str(delegation.id)] * 3


def test_a_busy_agents_work_waits_however_often_and_drains_on_a_heartbeat(serve):
    agent = serve(lambda _: (503, {"error": "busy"}))
    delegation = again(again(again(deliver(agent))))
    drain(delegation.target)
    assert (delegation.status, len(agent.requests), now(delegation.target).status) == ("queued", 4, "online")

    agent.answer = lambda _: says("free now")
    beat(delegation.target)
    drain(delegation.target)
    assert now(delegation).result == "free now"


def test_an_agent_that_cannot_be_reached_is_degraded_and_keeps_its_work(serve):
    agent = serve(None)
    agent.stop()
    delegation = deliver(agent)
    beat(workspace := delegation.target)
    assert (delegation.status, now(workspace).status) == ("queued", "degraded")
    assert "cannot be reached" in workspace.status_reason

    serve(lambda _: says("back"), agent.server_port)
    assert (again(delegation).result, now(workspace).status) == ("back", "online")


def test_an_address_that_is_no_longer_allowed_is_not_connected_to(serve, settings):
    agent = serve(lambda _: says("reached"))
    delegation = submit(workspace := external(url=agent.url))
    settings.ALLOWED_NETWORKS = []
    drain(workspace)
    assert (now(delegation).status, agent.requests) == ("queued", [])
    assert "MOLECULE_ALLOWED_NETWORKS" in now(workspace).status_reason


def test_a_long_task_is_followed_with_no_lease(serve):
    agent = serve(lambda _: task("working", "halfway"))
    delegation = deliver(agent)
    assert Turn.objects.open().get().lease_until is None
    assert look(look(delegation)).status == "in_progress"
    assert [note.payload["text"] for note in Event.objects.filter(name="DELEGATION_NOTE")] == ["halfway"]

    agent.answer = lambda _: rpc_error(-32603, "a hiccup")
    assert look(delegation).status == "in_progress"
    agent.answer = lambda _: task("completed", "done")
    assert look(delegation).result == "done"
    assert agent.requests[-1].params["id"] == "their-task"
    assert Handover.objects.get().due_at is None


def test_a_task_that_the_agent_has_lost_is_sent_again(serve):
    agent = serve(lambda r: rpc_error(-32001, "Task not found") if r.method == "tasks/get" else task("submitted"))
    delegation = again(look(deliver(agent)))
    assert endings(delegation) == ["crashed", ""]
    assert [r.params["message"]["messageId"] for r in agent.calls("message/send")] == [str(delegation.id)] * 2


@pytest.mark.parametrize("end", ["cancel", "deadline"])
def test_a_cancel_is_passed_on_until_the_agent_takes_it(serve, end):
    agent = serve(lambda _: task("working"))
    delegation = deliver(agent)
    Delegation.objects.update(deadline=Now())
    ledger.cancel(delegation.id) if end == "cancel" else sweeper.sweep()

    agent.answer = lambda _: (503, b"")
    look(delegation)
    agent.answer = lambda _: task("canceled")
    look(look(delegation))
    assert [request.params for request in agent.calls("tasks/cancel")] == [{"id": "their-task"}] * 2
    assert (Turn.objects.open().count(), Handover.objects.get().due_at) == (0, None)


@pytest.mark.parametrize("kept", [True, False])
def test_an_agent_that_dies_mid_task_leaves_it_stuck_and_a_retry_succeeds(serve, kept):
    agent = serve(lambda _: task("working"))
    delegation = look(deliver(agent))
    beat(workspace := delegation.target)
    agent.stop()
    Workspace.objects.update(last_heartbeat=AN_HOUR_AGO)
    Delegation.objects.update(last_heartbeat=AN_HOUR_AGO)
    look(delegation)
    status.mark_offline()
    sweeper.sweep()
    assert (now(workspace).status, now(delegation).status) == ("offline", "stuck")

    remembered = task("completed", "done") if kept else rpc_error(-32001, "Task not found")
    revived = serve(lambda r: remembered if r.method == "tasks/get" else says("done"), agent.server_port)
    retrying.retry(delegation.id)
    beat(workspace)
    assert again(delegation).result == "done"
    assert len(revived.calls("message/send")) == (0 if kept else 1)


def with_session(serve, control):
    agent = serve(lambda request: control() if request.path == "/control/checkpoint" else task("working"))
    delegation = deliver(agent)
    beat(delegation.target, capabilities={"session": True})
    ledger.request_stop(delegation.id, Reason.CEILING, "it has run for 30 minutes")
    return agent, delegation


def test_an_agent_that_checkpoints_yields_to_the_queue_and_resumes(serve):
    agent, long = with_session(serve, dict)
    short = submit(long.target, "short")
    assert look(long).status == "queued"
    assert agent.calls(None)[0].body["delegation_id"] == str(long.id)

    agent.answer = lambda _: says("done")
    assert (again(long).result, endings(long)) == ("done", ["ceiling", "ok"])
    sent = [request.params["message"] for request in agent.calls("message/send")]
    assert [message["metadata"]["delegation_id"] for message in sent] == [str(long.id), str(short.id), str(long.id)]
    assert len({message["messageId"] for message in sent}) == 3


@pytest.mark.parametrize("kind", ["checkpoint_refused", "checkpoint_timeout"])
def test_an_agent_that_does_not_checkpoint_is_degraded_and_keeps_the_work(serve, settings, kind):
    settings.CHECKPOINT_TIMEOUT_S, never = 0.2 if kind == "checkpoint_timeout" else 30, threading.Event()
    agent, delegation = with_session(serve, lambda: (409, {}) if kind == "checkpoint_refused" else never.wait(30))
    look(look(delegation))
    never.set()
    beat(workspace := delegation.target)

    assert (delegation.status, now(workspace).status, len(agent.calls(None))) == ("in_progress", "degraded", 1)
    assert list(workspace.activity.values_list("activity_type", "method")) == [("error", kind)]
    agent.answer = lambda _: task("completed", "after all")
    assert (look(delegation).result, now(workspace).status) == ("after all", "online")


def test_an_agent_without_a_session_is_never_asked_to_checkpoint(serve):
    agent = serve(lambda _: task("working"))
    delegation = deliver(agent)
    with pytest.raises(Conflict, match="session"):
        ledger.checkpoint(delegation.id)
    status.restart(delegation.target_id)
    assert (look(delegation).status, agent.calls(None)) == ("in_progress", [])
