"""Delivery through the inbox, and what an agent says of one delegation."""

from datetime import timedelta
from unittest.mock import Mock

import pytest
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.external import replies, tracking
from delegations.executors.watchdog import sweeper
from delegations.features import retrying
from delegations.ledger import wakeups
from delegations.models import Delegation
from molecule_runtime.kernel.ending import Reason
from tests.delegations.executors.external.kit import beat, drain, external, now, polling, send
from tests.harness.agents import endings, submit
from workspaces.agents import activity
from workspaces.models import Event, Workspace
from workspaces.state import status

pytestmark = pytest.mark.django_db
AN_HOUR_AGO = Now() - timedelta(hours=1)


@pytest.fixture
def agent(cast):
    return polling(parent=cast.boss)


@pytest.fixture
def own(agent, api_as):
    return api_as(agent)


@pytest.fixture
def woken(monkeypatch, django_capture_on_commit_callbacks):
    """Whether doing something sends a wake-up."""

    def woken(act):
        sent = []
        monkeypatch.setattr(wakeups, "publish", lambda *message: sent.append(message))
        with django_capture_on_commit_callbacks(execute=True):
            act()
        return bool(sent)

    return woken


def given(agent, task="work", **terms):
    delegation = submit(agent, task, **terms)
    drain(agent)
    return now(delegation)


def inbox(api, workspace):
    return api.get(f"/workspaces/{workspace.id}/activity?type=a2a_receive").json()


def report(api, delegation, route, **body):
    return api.post(f"/delegations/{delegation.id}/{route}", body)


def test_work_is_in_the_inbox_until_its_result_frees_the_slot(agent, own, woken):
    first, second = given(agent, "first"), given(agent, "second")
    [row] = inbox(own, agent)
    assert (first.status, second.status) == ("dispatched", "queued")
    assert (row["delegation_id"], row["data"]["text"], row["data"]["turn"]) == (str(first.id), "first", 1)

    assert woken(lambda: report(own, first, "result", result="done"))
    drain(agent)
    assert (now(first).result, [row["data"]["text"] for row in inbox(own, agent)]) == ("done", ["second"])


def test_work_waits_for_an_absent_or_busy_agent_until_a_heartbeat_shows_room(woken):
    agent = external()
    delegation = given(agent)
    beat(agent, active_tasks=1)
    drain(agent)
    assert now(delegation).status == "queued"

    assert woken(lambda: beat(agent))
    drain(agent)
    assert now(delegation).status == "dispatched"


def test_an_agent_that_was_busy_with_our_work_gets_the_next_at_once(agent, own):
    first = given(agent)
    beat(agent, active_tasks=1)
    report(own, first, "result", error="no model")
    assert (now(first).error, given(agent).status) == ("no model", "dispatched")


def test_a_reply_that_was_cut_short_and_sent_again_ends_one_delegation(cast, monkeypatch):
    agent = polling(parent=cast.boss, max_concurrent_tasks=2)
    rows = [given(agent, source_id=cast.alice.id) for _ in range(2)]
    with monkeypatch.context() as patch:
        patch.setattr(activity, "log", Mock(side_effect=ConnectionError))
        with pytest.raises(ConnectionError):
            replies.reply(agent, cast.alice.id, "done", message_id="m")
    replies.reply(agent, cast.alice.id, "done", message_id="m")
    assert [now(row).status for row in rows] == ["completed", "dispatched"]


def test_a_reply_ends_the_delegation_it_names_or_the_oldest_from_that_sender(cast, api_as):
    agent = polling(parent=cast.boss, max_concurrent_tasks=5)
    own = api_as(agent)
    person, bobs = given(agent), given(agent, source_id=cast.bob.id)
    old, newer, named = (given(agent, source_id=cast.alice.id) for _ in range(3))

    send(own, cast.alice, "by name", role="agent", metadata={"delegation_id": str(named.id)})
    for _ in range(2):
        send(own, cast.alice, "oldest", role="agent", messageId="sent twice")
    own.post(f"/workspaces/{agent.id}/notify", {"message": "to the person"})
    results = [now(row).result for row in (person, bobs, old, newer, named)]
    assert results == ["to the person", "", "oldest", "", "by name"]
    assert send(own, cast.alice, "x", role="agent", taskId=str(bobs.id))["error"]["code"] == -32001


def test_the_reply_to_cancelled_work_is_not_taken_for_the_next(agent, own):
    cancelled = given(agent)
    inbox(own, agent)
    ledger.cancel(cancelled.id)
    following_one = given(agent)
    own.post(f"/workspaces/{agent.id}/notify", {"message": "the answer to the first"})
    assert now(following_one).status == "dispatched"


def test_progress_starts_the_row_and_the_answer_says_when_to_stop(agent, own):
    delegation = given(agent)
    assert report(own, delegation, "progress", message="halfway").json() == {"status": "in_progress", "stop": None}
    assert Event.objects.get(name="DELEGATION_NOTE").payload["text"] == "halfway"

    ledger.cancel(delegation.id, "not needed")
    assert report(own, delegation, "heartbeat").json()["stop"] == {"reason": "cancelled", "detail": "not needed"}
    assert report(own, delegation, "result", result="too late").status_code == 409


def test_only_the_target_reports_and_only_on_work_that_it_has(cast, agent, own, api_as):
    delegation, queued = given(agent, source_id=cast.boss.id), given(agent)
    assert report(api_as(cast.boss), delegation, "result", result="forged").status_code == 403
    assert report(own, queued, "result", result="early").status_code == 409
    assert report(own, delegation, "result").status_code == 400
    assert [report(own, delegation, "result", result=text).status_code for text in "aab"] == [200, 200, 409]


def test_the_workspaces_heartbeat_speaks_for_a_row_until_the_agent_reports_on_it(agent, own):
    delegation = given(agent)
    for expected in ("dispatched", "stuck"):
        Delegation.objects.update(last_heartbeat=AN_HOUR_AGO)
        sweeper.sweep()
        assert now(delegation).status == expected
        report(own, delegation, "heartbeat")


@pytest.mark.parametrize("retried", [False, True])
def test_a_dead_agents_row_is_stuck_and_takes_a_late_result_or_a_retry(agent, own, retried):
    delegation = given(agent)
    Workspace.objects.filter(pk=agent.pk).update(last_heartbeat=AN_HOUR_AGO)
    Delegation.objects.update(last_heartbeat=AN_HOUR_AGO)
    status.mark_offline()
    sweeper.sweep()
    assert (now(agent).status, now(delegation).status) == ("offline", "stuck")

    if retried:
        retrying.retry(delegation.id)
        beat(agent)
        drain(agent)
        assert report(own, delegation, "result", result="stale", turn=1).status_code == 409
    assert len(inbox(own, agent)) == 1
    own.post(f"/workspaces/{agent.id}/notify", {"message": "done"})
    assert (now(delegation).result, inbox(own, agent)) == ("done", [])


def test_a_polling_agent_hears_of_the_ceiling_and_is_degraded_until_it_yields(agent, own):
    beat(agent, capabilities={"session": True})
    delegation = given(agent)
    ledger.request_stop(delegation.id, Reason.CEILING, "it has run too long")
    tracking.check_on(delegation.id)
    assert report(own, delegation, "heartbeat").json()["stop"]["reason"] == "ceiling"
    assert now(agent).status == "online"

    Event.objects.update(created_at=AN_HOUR_AGO)
    tracking.check_on(delegation.id)
    assert now(agent).status == "degraded"
    report(own, delegation, "result", status="yielded")
    drain(agent)
    assert (now(agent).status, endings(delegation)) == ("online", ["checkpoint", ""])
