from dataclasses import replace
from datetime import timedelta

import pytest
from django.db.models import F

from delegations import ledger
from delegations.features import retrying
from delegations.ledger import status
from delegations.models import Delegation, Entry, Outcome, Status, Turn, Webhook, Worker
from molecule_runtime.scripted import Say, call
from scheduler import schedules
from scheduler.models import Fire
from scheduler.periodic import pruning
from tests.harness.agents import reaches, settled, submit
from tests.scheduler.work import end, start
from workspaces.models import Activity, Event
from workspaces.setup import lifecycle
from workspaces.state import events
from workspaces.state import status as workspace_status

AGES = {Event: "created_at", Activity: "created_at", Fire: "fired_at", Worker: "seen_at", Webhook: "created_at"}


def prune_after(days):
    passed = timedelta(days=days)
    for model, field in AGES.items():
        model.objects.update(**{field: F(field) - passed})
    Delegation.objects.update(created_at=F("created_at") - passed, finished_at=F("finished_at") - passed)
    report = pruning.prune()
    assert not report.pop("errors")
    return report


def finished(workspace, **options):
    delegation = submit(workspace, **options)
    status.move(delegation.id, Outcome.ERROR, "it failed")
    return delegation


def kept():
    return set(Delegation.objects.all())


def test_each_kind_is_kept_for_its_own_retention(workspace, make_schedule):
    schedules.run_now(make_schedule().id)
    end(delegation := start(workspace))
    Entry.objects.create(delegation=delegation, position=0, turn=1, kind="reply", data="{}")
    Worker.objects.create(name="dead", runtimes=[], slots=1)

    pruned = [[name for name, count in prune_after(days).items() if count] for days in (0.5, 1, 6, 23, 60)]
    assert pruned == [[], ["workers"], ["activity"], ["events", "fires"], ["delegations"]]
    assert not any(model.objects.exists() for model in (*AGES, Delegation, Turn, Entry))


def test_a_webhook_is_kept_until_it_is_no_longer_due(db):
    due, _ = Webhook.objects.create(), Webhook.objects.create(due_at=None)
    prune_after(8)
    assert Webhook.objects.get() == due


def test_a_retention_of_zero_keeps_for_ever(workspace, settings):
    settings.KEEP_DAYS = {**settings.KEEP_DAYS, "delegations": 0}
    delegation = finished(workspace)
    prune_after(10_000)
    assert (kept(), Event.objects.count()) == ({delegation}, 0)


def test_what_a_purged_root_left_behind_goes_as_one_tree(make_workspace):
    boss, helper = make_workspace("boss"), make_workspace("helper")
    root = submit(boss)
    child, sibling = submit(helper, parent_id=root.id), submit(helper, parent_id=root.id)
    grandchild = submit(make_workspace("third"), parent_id=child.id)
    lifecycle.delete(boss.id, purge=True)
    Delegation.objects.filter(pk=grandchild.id).update(finished_at=F("finished_at") + timedelta(days=50))
    prune_after(100)
    assert kept() == {child, sibling, grandchild}
    prune_after(50)
    assert kept() == set()


def test_a_tree_goes_as_one_once_its_last_row_has_been_final_for_long_enough(cast):
    root = submit(cast.boss)
    done, stuck = finished(cast.alice, parent_id=root.id), submit(cast.bob, parent_id=root.id)
    status.move(start(cast.bob).id, Status.STUCK, "it hangs", turn=1)
    prune_after(100)
    status.move(root.id, Outcome.ERROR, "it failed")
    prune_after(100)
    assert set(Event.objects.values_list("delegation_id", flat=True)) == {stuck.id}
    ledger.cancel(stuck.id)
    prune_after(50)
    assert kept() == {root, done, stuck}
    assert (prune_after(50)["delegations"], kept()) == (3, set())


def test_a_cancelled_row_is_kept_while_its_turn_is_open(workspace):
    submit(workspace)
    delegation = ledger.cancel(start(workspace).id)
    prune_after(100)
    assert kept() == {delegation}


def test_a_conversation_is_kept_while_any_of_it_is_open(workspace):
    first = finished(workspace)
    second, third = finished(workspace, context_id=str(first.id)), submit(workspace, context_id=str(first.id))
    finished(workspace), finished(workspace, context_id="another")
    prune_after(100)
    assert kept() == {first, second, third}


def test_a_retry_and_a_fire_outlive_the_row_that_they_point_at(workspace, make_schedule, settings):
    settings.KEEP_DAYS = {**settings.KEEP_DAYS, "fires": 365}
    fire = schedules.run_now(make_schedule().id)
    ledger.cancel(fire.delegation_id)
    retry = retrying.retry(fire.delegation_id)
    Delegation.objects.filter(pk=retry.pk).update(context_id="")  # or their open conversation would keep both
    prune_after(100)
    assert (kept(), Fire.objects.get().state) == ({retry}, "cancelled")


@pytest.fixture
def one_small_window_a_pass(monkeypatch):
    monkeypatch.setattr(pruning, "BUDGET_S", 0)
    monkeypatch.setattr(pruning, "KINDS", [replace(kind, window=2) for kind in pruning.KINDS])


def test_a_pass_is_bounded_and_kept_rows_hide_none_behind_them(workspace, one_small_window_a_pass):
    Event.objects.all().delete()
    waiting = {submit(workspace) for _ in range(4)}
    for _ in range(3):
        events.record("OLD", workspace.id)
    finished(workspace)
    reports = [prune_after(days) for days in (100, 0, 0, 0, 0)]
    assert [report["events"] for report in reports] == [0, 0, 2, 2, 1]
    assert kept() == waiting


def test_resuming_still_works_after_pruning(platform, make_agent, effects):
    script = [Say(calls=[call("act", name="first")]), Say(calls=[call("hold_again", name="second")]), "done"]
    workspace = make_agent(script, runtime_config={"stop_grace_seconds": 0})
    delegation = submit(workspace)
    effects.wait_for("second")
    workspace_status.pause(workspace.id)
    reaches(delegation, "queued")

    prune_after(100)
    assert not Event.objects.filter(delegation_id=None).exists()
    effects.release("second")
    workspace_status.resume(workspace.id)
    assert (settled(delegation).result, effects.names.count("first")) == ("done", 1)
