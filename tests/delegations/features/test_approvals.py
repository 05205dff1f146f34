"""Approvals, questions and the clock, with the test in the place of a worker."""

from datetime import timedelta

import pytest
from django.db.models import F
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.watchdog.sweeper import sweep
from delegations.features import approvals
from delegations.features.approvals import expiry
from delegations.models import Approval, Delegation, Origin, Question, Wait
from molecule_runtime.kernel.ending import Reason
from tests.harness.turns import ask, claim, end, fresh, offered, start, use
from workspaces.agents import registry
from workspaces.errors import NotFound
from workspaces.models import Event
from workspaces.setup import lifecycle

HOUR = 3600


def wait_for_approval(lease):
    assert "pending" in use(lease, "request_approval", "key", action="ship it")
    assert end(lease, Reason.WAITING).status == "waiting"
    return lease.delegation.approvals.get()


def approve(approval):
    approvals.decide(approval.id, approved=True, decided_by="admin")


def hours_pass(hours):
    for model, *names in [(Delegation, "deadline", "excused_until"), (Wait, "until"), (Approval, "expires_at")]:
        model.objects.update(**{name: F(name) - timedelta(hours=hours) for name in names})


def hours_left(lease):
    left = Delegation.objects.annotate(left=F("deadline") - Now()).get(pk=lease.delegation.id).left
    return round(left.total_seconds() / HOUR, 1)


def test_only_a_person_decides_and_the_agent_is_told(cast, api, api_as):
    approval = wait_for_approval(start(cast.bob))
    path, denial = (
        f"/workspaces/{cast.bob.id}/approvals/{approval.id}/decide",
        {"decision": "denied", "note": "Not now"},
    )
    assert [api_as(agent).post(path, denial).status_code for agent in (cast.bob, cast.boss)] == [403, 403]
    assert [(row["workspace_name"], row["action"]) for row in api.get("/approvals/pending").json()] == [
        ("bob", "ship it")
    ]
    assert api.post(path, denial).json() == {"approval_id": str(approval.id), "status": "denied"}
    assert "was denied by human" in api.post(path, {"decision": "approved"}).json()["error"]

    told = use(claim(cast.bob), "request_approval", "key", action="ship it")["value"]
    assert (told["status"], told["note"]) == ("denied", "Not now")
    events = Event.objects.filter(name__startswith="APPROVAL_").order_by("id").values_list("name", "workspace__name")
    assert list(events) == [("APPROVAL_REQUESTED", "bob"), ("APPROVAL_ESCALATED", "boss"), ("APPROVAL_DENIED", "bob")]


def test_expiry_denies_and_the_work_goes_on_with_the_time_that_it_had(workspace):
    approval = wait_for_approval(lease := start(workspace, deadline_seconds=HOUR))
    hours_pass(23)
    assert expiry.expire() == 0
    hours_pass(5)
    assert sweep()["deadline_failures"] == 0
    assert expiry.expire() == 1
    approval.refresh_from_db()
    assert (approval.status, approval.decided_by) == ("denied", "auto-expired")
    assert (fresh(lease).status, hours_left(lease)) == ("queued", 1)


def test_an_expired_approval_cannot_be_granted_even_before_the_periodic_pass(workspace):
    approval = wait_for_approval(start(workspace))
    hours_pass(25)
    with pytest.raises(NotFound, match="denied by auto-expired"):
        approve(approval)


def test_waiting_for_people_counts_against_no_ancestor_and_overlapping_waits_count_once(cast):
    boss = start(cast.boss, deadline_seconds=2 * HOUR)
    ask(boss, cast.alice), ask(boss, cast.bob), end(boss, Reason.WAITING)
    alice = claim(cast.alice)
    ask(alice, cast.intern), end(alice, Reason.WAITING)
    first = wait_for_approval(intern := claim(cast.intern))
    hours_pass(1)
    second = wait_for_approval(bob := claim(cast.bob))
    hours_pass(10)
    assert sweep()["deadline_failures"] == 0
    approve(first)
    hours_pass(0.5)
    approve(second)
    assert [hours_left(lease) for lease in (boss, alice, intern, bob)] == [2, 1.5, 1.5, 1]
    hours_pass(3)
    assert sweep()["deadline_failures"] == 4


def test_a_child_made_during_a_wait_never_outlasts_its_parent(cast):
    boss = start(cast.boss, deadline_seconds=2 * HOUR)
    hours_pass(1)
    use(boss, "request_approval", action="ship it"), ask(boss, cast.bob)
    approve(Approval.objects.get())
    assert boss.delegation.children.get().deadline <= fresh(boss).deadline
    assert hours_left(boss) == 1


def test_cancelling_withdraws_what_wretry_after_and_starts_the_parents_clock_again(cast):
    boss = start(cast.boss, deadline_seconds=HOUR)
    ask(boss, cast.bob), end(boss, Reason.WAITING)
    approval = wait_for_approval(bob := claim(cast.bob))
    ledger.cancel(bob.delegation.id)
    with pytest.raises(NotFound, match="auto-withdrawn"):
        approve(approval)
    assert (fresh(boss).status, fresh(boss).excused_until, hours_left(boss)) == ("queued", None, 1)


def test_an_external_agent_asks_over_the_api(make_workspace, api, api_as):
    agent = make_workspace(external=True, secrets={"KEY": "hunter2-hunter2"})
    registry.heartbeat(agent.id, registry.HeartbeatReport())
    lease, path, client = start(agent, deadline_seconds=HOUR), f"/workspaces/{agent.id}/approvals", api_as(agent)
    made = client.post(path, {"action": "pay", "task_id": lease.delegation.id, "context": {"key": "hunter2-hunter2"}})
    assert (made.status_code, made.json()["status"], hours_left(lease)) == (201, "pending", 25)
    [row] = client.get(path).json()
    assert (row["context"], row["decided_by"]) == ({"key": "[secret]"}, None)
    api.post(f"{path}/{row['id']}/decide", {"decision": "approved"})
    assert (client.get(f"{path}/{row['id']}").json()["status"], hours_left(lease)) == ("approved", 1)

    assert client.post(path, {"action": "pay", "task_id": "a label of its own"}).status_code == 201
    lifecycle.delete(agent.id)
    assert api.get("/approvals/pending").json() == []


def test_a_question_waits_for_whoever_asked_for_the_work(cast, api_as):
    lease = start(cast.bob, source_id=cast.alice.id)
    assert "Which branch?" in use(lease, "request_input", "key", question="Which branch?")["pending"]
    assert end(lease, Reason.WAITING).excused_until
    alice, path = api_as(cast.alice), f"/delegations/{lease.delegation.id}"
    assert [question["text"] for question in alice.get(f"{path}/questions").json()] == ["Which branch?"]
    assert api_as(cast.bob).post(f"{path}/answer", {"text": "mine"}).status_code == 403
    assert [alice.post(f"{path}/answer", {"text": text}).status_code for text in (" ", "main", "dev")] == [
        400,
        200,
        409,
    ]
    assert use(claim(cast.bob), "request_input", "key", question="Which branch?") == {"value": "main"}


def test_a_question_that_nobody_answers_expires(workspace):
    lease = start(workspace)
    use(lease, "request_input", "key", question="Which?"), end(lease, Reason.WAITING)
    Question.objects.update(expires_at=Now())
    expiry.expire()
    assert use(claim(workspace), "request_input", "key", question="Which?") == {"failure": "Nobody answered in time."}


def test_nobody_is_asked_who_cannot_answer(cast):
    boss = start(cast.boss, origin=Origin.SCHEDULE)
    ask(boss, cast.bob)
    assert "request_input" not in offered(boss) | offered(claim(cast.bob))
