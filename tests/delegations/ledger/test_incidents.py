"""Passing and mendable faults, with the test in the place of the workers and of beat."""

import json
from datetime import timedelta

import pytest
from django.db.models import F
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.watchdog import probing, sweeper
from delegations.features import retrying
from delegations.features.a2a import tasks
from delegations.ledger import waits, wakeups
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, Hold, Incident, Turn, Wait, Webhook, Worker
from molecule.monitoring import attention
from molecule_runtime.kernel.ending import Cause, Ending, Misdeployed, Reason
from molecule_runtime.kernel.transcript import Head, Reply
from tests.harness.agents import submit
from tests.harness.turns import claim, end, fresh
from workspaces.setup import lifecycle, secrets
from workspaces.state import status

OUTAGE = {"reason": Reason.UNAVAILABLE, "detail": "503: Overloaded.", "cause": Cause(key="provider")}
NO_CREDIT = {"reason": Reason.MENDABLE, "detail": "402: No credit.", "cause": Cause(key="account")}
NO_PACKAGE = {"reason": Reason.MENDABLE, "detail": "No module named 'house'", "cause": Misdeployed.cause}


@pytest.fixture(autouse=True)
def _worker(db, settings):
    settings.ALERT_WEBHOOK_URL, settings.ALLOWED_NETWORKS = "http://127.0.0.1:9/alerts", ["127.0.0.1/32"]
    settings.LEASE_S = 600
    start_worker("test")


def start_worker(name):
    Worker.objects.create(name=name, runtimes=["echo"], slots=10)


def tick():
    assert probing.review_incidents(list(Worker.objects.live())) == 0


def later():
    """Let every pause run out."""
    Incident.objects.update(probe_at=Now(), since=Now() - timedelta(hours=1))
    Delegation.objects.update(not_before=None)
    tick()


def alerts():
    return [(hook.type, json.loads(hook.body)["data"]["reason"]) for hook in Webhook.objects.order_by("created_at")]


def needs():
    return {kind: count for kind, count in attention.counts().items() if count}


def statuses(rows):
    return [Delegation.objects.get(pk=row.id).status for row in rows]


def test_an_outage_of_any_length_spends_no_fruitless_turn(workspace):
    row = submit(workspace)
    for _ in range(12):
        assert end(claim(workspace), **OUTAGE).status == "queued"
        assert claim(workspace) is None
        later()
    assert (end(claim(workspace)).status, row.turn_set.count()) == ("completed", 13)


def test_one_turn_probes_an_outage_for_all_workspaces_and_its_first_step_frees_them(make_workspace):
    spaces = [make_workspace(f"w{n}", max_concurrent_tasks=4) for n in range(3)]
    for workspace in spaces:
        for _ in range(5):
            submit(workspace)
        end(claim(workspace), **OUTAGE)

    def claim_all():
        return [lease for workspace in spaces for _ in range(4) if (lease := claim(workspace))]

    probed = []
    for _ in range(3):
        assert claim_all() == []
        later()
        (probe,) = claim_all()
        later()
        assert claim_all() == []
        probed.append(end(probe, **OUTAGE).target)
    assert set(probed) == set(spaces)

    later()
    (probe,) = claim_all()
    probe.save(Reply(), Head(entries=1, steps=1))
    tick()
    assert len(claim_all()) == 11
    assert not Incident.objects.exists()


def test_a_long_outage_is_one_entry_and_one_alert_and_no_green_dot(make_workspace, api):
    spaces = [make_workspace(f"w{n}") for n in range(3)]
    for workspace in spaces:
        submit(workspace)
        end(claim(workspace), **OUTAGE)
    tick()
    assert (needs(), alerts()) == ({}, [])

    later()
    later()
    assert (needs(), alerts()) == ({"outage": 1}, [("workspace.degraded", "503: Overloaded.")])
    assert {workspace["status"] for workspace in api.get("/workspaces").json()} == {"degraded"}
    assert all("Overloaded" in row["warning"] and not row["held"] for row in api.get("/delegations").json())
    (need,) = api.get("/admin/attention").json()["groups"][0]["needs"]
    assert need["what"].startswith("3 delegations wait")

    end(next(filter(None, map(claim, spaces))))
    tick()
    assert needs() == {}
    assert {workspace["status"] for workspace in api.get("/workspaces").json()} == {"online"}


def test_a_provider_that_says_when_to_come_back_is_not_probed_earlier(workspace):
    submit(workspace)
    row = end(claim(workspace), **OUTAGE, retry_after=120)
    assert 120 <= (Incident.objects.get().probe_at - row.started_at).total_seconds() < 180


def test_a_fault_that_meets_one_row_alone_does_not_hold_up_the_others(workspace):
    submit(workspace)
    other = submit(workspace)
    delayed = end(claim(workspace), Reason.UNAVAILABLE, retry_after=120)
    assert 120 <= (delayed.not_before - delayed.started_at).total_seconds() < 180
    assert (Incident.objects.get().probe_at - delayed.started_at).total_seconds() < 60
    Incident.objects.update(probe_at=Now())
    tick()

    assert end(claim(workspace)) == other
    tick()
    assert (claim(workspace), list(wakeups.startable()), Hold.objects.count()) == (None, [], 0)


def test_work_that_an_outage_outlasts_fails_with_its_cause(workspace):
    submit(workspace)
    end(lease := claim(workspace), **OUTAGE)
    Delegation.objects.update(deadline=Now())
    sweeper.sweep()
    tick()
    assert (fresh(lease).outcome, "Overloaded" in fresh(lease).error, needs()) == ("timeout", True, {})


@pytest.mark.parametrize(
    "mend",
    [
        lambda workspace: secrets.store(workspace.id, {"OPENAI_API_KEY": "new"}),
        lambda workspace: secrets.store(None, {"OPENAI_API_KEY": "new"}),
        lambda workspace: lifecycle.update(workspace.id, model="openai:newer"),
        lambda workspace: lifecycle.restart(workspace.id),
        lambda workspace: retrying.retry(workspace.delegations.held().first().id),
    ],
    ids=["own secret", "global secret", "configuration", "restart", "one retry"],
)
def test_mending_resumes_all_that_was_held_with_its_steps(make_workspace, mend):
    workspace = make_workspace(max_concurrent_tasks=2)
    rows = [submit(workspace) for _ in range(4)]
    for lease in [claim(workspace), claim(workspace)]:
        lease.save(Reply(), Head(entries=1, steps=1))
        end(lease, **NO_CREDIT)
    tick()
    assert (statuses(rows), claim(workspace)) == (["stuck", "stuck", "queued", "queued"], None)
    assert (needs(), alerts()) == ({"mendable": 1}, [("delegation.stuck", "402: No credit.")])

    mend(workspace)

    assert statuses(rows) == ["queued"] * 4
    assert [claim(workspace).delegation.head.steps for _ in range(2)] == [1, 1]
    tick()
    assert needs() == {}


@pytest.mark.parametrize("probes", [4, 5], ids=["by queued work", "by the stuck row"])
def test_a_fault_that_was_mended_elsewhere_is_found_out_with_no_second_alarm(workspace, probes):
    rows = [submit(workspace), submit(workspace)]
    end(claim(workspace), **NO_CREDIT)
    for _ in range(probes):
        later()
        end(claim(workspace), **NO_CREDIT)
        assert (statuses(rows), claim(workspace)) == (["stuck", "queued"], None)
    later()
    for _ in rows:
        end(claim(workspace))
        tick()

    assert (statuses(rows), len(alerts()), needs()) == (["completed"] * 2, 1, {})


@pytest.mark.parametrize("fault", [NO_CREDIT, NO_PACKAGE], ids=["of the workspace", "of the worker"])
def test_a_mendable_fault_that_meets_one_row_alone_holds_only_that_row(workspace, api, fault):
    poison, other = submit(workspace), submit(workspace)
    end(claim(workspace), **fault)
    later()
    assert end(claim(workspace)) == other

    for _ in range(3):
        later()
        assert end(claim(workspace), **fault) == poison
        row = submit(workspace)
        assert not api.get(f"/delegations/{row.id}").json()["held"]
        assert end(claim(workspace)) == row
        tick()
        assert (statuses([poison]), needs(), len(alerts())) == (["stuck"], {"mendable": 1}, 1)

    later()
    end(claim(workspace))
    tick()
    assert needs() == {}


def test_a_probe_that_hangs_does_not_hold_the_other_workspaces(make_workspace):
    spaces = [make_workspace(f"w{n}") for n in range(2)]
    for workspace in spaces:
        submit(workspace)
        end(claim(workspace), **OUTAGE)
    later()
    assert claim(spaces[0])
    later()
    assert not claim(spaces[1])

    Turn.objects.update(started_at=F("started_at") - timedelta(minutes=1))
    Hold.objects.update(probe_since=F("probe_since") - timedelta(minutes=1))
    later()
    assert claim(spaces[1])


def test_an_agent_is_not_told_the_error_of_another_callers_work(cast, api_as):
    submit(cast.alice)
    end(claim(cast.alice), **NO_CREDIT)
    row = submit(cast.alice, source_id=cast.bob.id)
    shown = api_as(cast.bob).get(f"/delegations/{row.id}").json()
    assert (shown["held"], "credit" in shown["warning"]) == (True, False)


def test_an_a2a_task_says_what_it_waits_for(workspace):
    submit(workspace)
    behind = submit(workspace)
    end(claim(workspace), **NO_CREDIT)
    task = tasks.read(behind.id)
    assert (tasks.at_rest(task), "No credit." in task["status"]["message"]["parts"][0]["text"]) == (True, True)


def test_a_turn_that_had_the_old_key_holds_nothing_up(workspace):
    submit(workspace)
    lease = claim(workspace)
    secrets.store(workspace.id, {"OPENAI_API_KEY": "new"})
    end_turn(lease.delegation.id, lease.number, Ending(**NO_CREDIT), lease.revision)
    assert claim(workspace).delegation == lease.delegation


def test_cancelling_the_stuck_work_lets_the_next_find_out_for_itself(workspace):
    first, second = submit(workspace), submit(workspace)
    end(claim(workspace), **NO_CREDIT)
    ledger.cancel(first.id)
    tick()
    assert claim(workspace).delegation == second


def test_a_faulty_worker_leaves_such_work_to_the_others(workspace, make_workspace):
    start_worker("good")
    row, other = submit(workspace), submit(make_workspace("other"))

    assert end(claim(workspace), **NO_PACKAGE).status == "queued"
    tick()

    assert claim(workspace) is None
    assert claim(other.target).delegation == other
    assert Lease.claim(workspace.id, "good").delegation == row
    assert (needs(), [kind for kind, _ in alerts()]) == ({"mendable": 1}, ["worker.faulty"])
    Worker.objects.filter(name="test").delete()
    tick()
    assert needs() == {}


@pytest.mark.parametrize("name", ["good", "test"], ids=["another name", "the same name"])
def test_work_that_no_worker_can_run_goes_on_when_a_new_one_starts(workspace, name):
    start_worker("bad too")
    rows = [submit(workspace), submit(workspace)]
    end(claim(workspace), **NO_PACKAGE)
    end(Lease.claim(workspace.id, "bad too"), **NO_PACKAGE)
    Worker.objects.all().delete()
    tick()
    assert (statuses(rows), needs()) == (["stuck", "queued"], {"mendable": 1})

    start_worker(name)
    tick()

    assert Lease.claim(workspace.id, name).delegation == rows[0]


def test_a_parent_waits_for_a_held_child_and_says_why(cast, api):
    parent, follow_up = (submit(cast.boss, context_id="chat") for _ in range(2))
    lease = claim(cast.boss)
    ahead, child = submit(cast.alice), submit(cast.alice, parent_id=parent.id)
    waits.begin(parent.id, Wait.Kind.CHILD, child.id)
    end(lease, Reason.WAITING)
    end(claim(cast.alice), **NO_CREDIT)

    for row in (child, parent, follow_up):
        shown = api.get(f"/delegations/{row.id}").json()
        assert (shown["held"], "No credit" in shown["warning"]) == (True, True)
    ledger.cancel(ahead.id)
    tick()
    end(claim(cast.alice), **NO_CREDIT)
    assert statuses([parent, child]) == ["waiting", "stuck"]

    secrets.store(cast.alice.id, {"OPENAI_API_KEY": "new"})
    end(claim(cast.alice))
    assert claim(cast.boss).delegation == parent


def test_an_outage_holds_no_paused_workspace(workspace):
    submit(workspace)
    end(claim(workspace), **OUTAGE)
    status.pause(workspace.id)
    later()
    assert not Incident.objects.exists()


def test_lost_leases_count_against_the_work_only_when_they_never_end(workspace):
    submit(workspace)
    assert [end(claim(workspace), Reason.LEASE_LOST).status for _ in range(10)] == ["queued"] * 9 + ["stuck"]
