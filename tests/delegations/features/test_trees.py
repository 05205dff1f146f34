"""Whole trees of delegations, on one worker slot, and with processes killed."""

import random
import signal
import subprocess
import sys

import pytest

from delegations.executors.watchdog.recovery import recover
from delegations.models import Delegation, Entry
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.scripted import Say, call
from tests.harness import wait_until
from tests.harness.agents import settled, submit
from tests.harness.turns import ask, claim, end, start

ANSWER = "((x.a.1 x.a.2) (x.b.1 x.b.2))"

DIES_WHILE_CANCELLING = """
import os, signal, sys, uuid, django
django.setup()
from delegations import ledger
from delegations.ledger import signals

def die_at_the_third_level(delegation, **_):
    if delegation.depth == 2:
        os.kill(os.getpid(), signal.SIGKILL)

signals.moved.connect(die_at_the_third_level)
ledger.cancel(uuid.UUID(sys.argv[1]))
"""


def fans_out(**parts):
    def script(asked):
        if asked.step:
            return f"({' '.join(asked.results)})"
        calls = [call("delegate_task", workspace=to, task=f"{asked.task}.{part}") for part, to in parts.items()]
        return Say(calls=calls)

    return script


@pytest.fixture
def top(make_agent, make_workspace):
    top = make_agent(fans_out(a="left", b="right"), "top")
    for name in ("left", "right"):
        make_workspace("leaf", make_agent(fans_out(**{"1": "leaf", "2": "leaf"}), name, top))
    return top


def assert_each_happened_once(root):
    assert root.result == ANSWER
    tasks = sorted(Delegation.objects.filter(root_id=root.id).values_list("task", flat=True))
    assert tasks == ["x.a", "x.a.1", "x.a.2", "x.b", "x.b.1", "x.b.2"]
    assert Entry.objects.filter(kind="result").count() == len(tasks)


def test_a_three_level_tree_with_fan_out_completes_on_one_worker_slot(fleet, top, model):
    fleet.worker(concurrency=1)
    assert_each_happened_once(settled(submit(top, "x"), timeout=90))
    assert len(model.requests) == 6


@pytest.mark.slow
@pytest.mark.long
def test_the_same_tree_completes_with_its_worker_killed_at_random_moments(fleet, top, settings):
    settings.LEASE_S = fleet.env["MOLECULE_LEASE_S"] = 2
    print("seed", seed := random.randrange(2**32))
    moments = sorted(random.Random(seed).sample(range(1, 16), 3))  # of the 18 entries that the tree stores
    root = submit(top, "x")
    for moment in moments:
        worker = fleet.worker(concurrency=1)
        wait_until(lambda: Entry.objects.count() >= moment or recover(), timeout=60)  # noqa: B023
        worker.kill()
    fleet.worker(concurrency=1)
    wait_until(lambda: recover() or root.refresh_from_db() or root.settled, timeout=60)
    assert_each_happened_once(root)


@pytest.mark.slow
def test_recovery_finishes_the_cancel_of_a_tree_whose_canceller_was_killed_halfway(fleet, cast):
    boss = start(cast.boss)
    ask(boss, cast.alice), ask(boss, cast.bob), end(boss, Reason.WAITING)
    end(claim(cast.bob), result="finished")
    alice = claim(cast.alice)
    ask(alice, cast.intern), ask(alice, cast.intern), end(alice, Reason.WAITING)

    def tree():
        return list(Delegation.objects.order_by("depth", "target__name").values_list("status", "result"))

    command = [sys.executable, "-c", DIES_WHILE_CANCELLING, str(boss.delegation.id)]
    assert subprocess.run(command, env=fleet.env, timeout=60).returncode == -signal.SIGKILL
    above = [("cancelled", ""), ("cancelled", ""), ("completed", "finished")]
    assert tree() == [*above, ("queued", ""), ("queued", "")]
    recover()
    assert tree() == [*above, ("cancelled", ""), ("cancelled", "")]
    assert not Delegation.objects.filter(cancelling=True).exists()
