from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.db import connection
from django.db.models import F

from delegations.ledger import status
from delegations.models import Delegation, Status, Turn
from scheduler.models import Prompt
from scheduler.periodic import prompts
from tests.harness.agents import submit
from tests.scheduler.work import end, start
from workspaces.models import Workspace
from workspaces.setup import lifecycle


def tasks():
    return list(Delegation.objects.order_by("created_at").values_list("task", flat=True))


def after(seconds):
    """Let time pass, and count the prompts that are then sent."""
    passed = timedelta(seconds=seconds)
    Prompt.objects.update(due_at=F("due_at") - passed)
    Turn.objects.update(ended_at=F("ended_at") - passed)
    Workspace.objects.update(created_at=F("created_at") - passed)
    tally = prompts.send_due()
    assert not tally.errors
    return tally.done


@pytest.fixture
def idler(make_workspace):
    return make_workspace(idle_prompt="look around", idle_interval_seconds=100)


def test_the_initial_prompt_is_sent_at_once_and_never_again(transactional_db, make_workspace):
    workspace = make_workspace(initial_prompt="wake up")
    assert tasks() == ["wake up"]
    lifecycle.restart(workspace.id)
    lifecycle.update(workspace.id, initial_prompt=None)
    lifecycle.update(workspace.id, initial_prompt="another")
    Delegation.objects.all().delete()
    assert after(10**6) == 0


def test_rival_ticks_send_one_initial_prompt(transactional_db, workspace):
    Workspace.objects.update(spec={**workspace.spec, "initial_prompt": "wake up"})
    workspace.prompts.create(kind="initial", due_at=workspace.created_at)

    def send(_):
        try:
            return prompts.send_due().done
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(send, range(4))) == 1
    assert tasks() == ["wake up"]


def test_the_initial_prompt_waits_for_a_missing_secret(make_workspace):
    workspace = make_workspace(initial_prompt="wake up", runtime_config={"required_env": ["KEY"]})
    assert (workspace.status, after(0)) == ("failed", 0)
    lifecycle.update(workspace.id, secrets={"KEY": "a value"})
    assert after(0) == 1


def test_the_idle_prompt_comes_an_interval_after_the_last_work(idler):
    submit(idler)
    working = start(idler)
    assert after(150) == 0
    after(40)
    end(working)
    assert [after(90), after(11)] == [0, 1]
    assert tasks() == ["work", "look around"]


def test_idle_prompts_never_pile_up(idler):
    assert [after(90), after(11), after(1000)] == [0, 1, 0]
    end(start(idler))
    assert after(101) == 1
    status.move(start(idler).id, Status.STUCK, "it hangs", turn=1)
    assert after(1000) == 0


def test_the_idle_prompt_follows_the_spec(idler):
    lifecycle.update(idler.id, idle_prompt="tidy up", idle_interval_seconds=10)
    assert (after(11), tasks()) == (1, ["tidy up"])
    lifecycle.update(idler.id, idle_prompt=None)
    assert (after(1000), Prompt.objects.count()) == (0, 0)
