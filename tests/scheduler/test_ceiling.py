from datetime import timedelta

import pytest
from django.db.models import F
from django.db.models.functions import Now

from delegations import ledger
from delegations.models import Delegation, PeriodicJob, Turn
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.scripted import Say, call
from scheduler import schedules
from scheduler.periodic import ceiling, tick
from tests.harness import alive, wait_until
from tests.harness.agents import endings, reaches, settled, submit
from tests.scheduler.work import end, history, make_due, start
from workspaces.models import Workspace

HANG = """
@tool(idempotent=True)
async def hang(name: str) -> str:
    "Blocks the event loop and ignores signals, unless it has been released."
    for signum in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signum, signal.SIG_IGN)
    return _hold(name)
"""


@pytest.fixture
def running(workspace):
    """Starts a turn that has already run for so many seconds, under a ceiling of 60."""
    Workspace.objects.update(ceiling_seconds=60)

    def running(seconds):
        submit(workspace)
        delegation = start(workspace)
        delegation.turn_set.update(started_at=F("started_at") - timedelta(seconds=seconds))
        return delegation

    return running


def stopping():
    return list(Turn.objects.open().filter(stop_reason="ceiling").values_list("delegation", flat=True))


def hangs_on(task, tool="hang"):
    return lambda asked: Say(calls=[call(tool, name="hang")]) if asked.task == task else "ran"


def test_a_turn_past_its_ceiling_yields_only_once_work_waits(running, workspace):
    long = running(61)
    assert (ceiling.enforce().done, ceiling.past_ceiling().get().delegation_id) == (0, long.id)

    waiting = submit(workspace, priority=0)
    assert [ceiling.enforce().done, ceiling.enforce().done] == [1, 0]
    assert f"ceiling of 60 s, while delegation {waiting.id} waited" in long.turn_set.get().stop_detail
    end(long, Reason.CEILING)
    assert start(workspace).id == waiting.id


@pytest.mark.parametrize(("limit", "seconds"), [(60, 30), (0, 10**6)])
def test_work_just_queues_behind_a_shorter_turn_or_with_the_ceiling_off(running, workspace, limit, seconds):
    running(seconds)
    Workspace.objects.update(ceiling_seconds=limit)
    submit(workspace)
    assert (ceiling.enforce().done, ceiling.past_ceiling().count()) == (0, 0)


def test_no_turn_yields_to_work_that_could_not_start(running, workspace):
    running(61)
    Delegation.objects.filter(pk=submit(workspace).id).update(not_before=Now() + timedelta(hours=1))
    assert ceiling.enforce().done == 0


def test_only_as_many_turns_yield_as_work_lacks_slots_and_the_oldest_first(running, workspace):
    Workspace.objects.update(max_concurrent_tasks=5)
    _, oldest, second, cancelled = running(100), running(300), running(200), running(400)
    ledger.cancel(cancelled.id)
    for expected in ([], [], [oldest.id], [oldest.id, second.id]):
        submit(workspace)
        ceiling.enforce()
        assert sorted(stopping()) == sorted(expected)


def test_a_fire_checks_the_ceiling_at_once(running, make_schedule, django_capture_on_commit_callbacks):
    long = running(61)
    with django_capture_on_commit_callbacks(execute=True):
        schedules.run_now(make_schedule().id)
    assert stopping() == [long.id]


def test_a_fire_runs_past_a_turn_that_hangs_and_that_turn_then_resumes(platform, make_agent, effects):
    steps = [Say(calls=[call("act", name="before")]), Say(calls=[call("hang", name="hang")]), "resumed"]

    def make(seconds):
        config = {"native_session_ceiling_seconds": seconds, "stop_grace_seconds": 0.5}
        workspace = make_agent(
            lambda asked: steps[asked.step] if asked.task == "long" else "ran",
            tools=HANG,
            runtime_config=config,
        )
        return submit(workspace, "long"), schedules.create(workspace.id, cron_expr="@yearly", prompt="cron")

    long, schedule = make(2)
    hung = effects.wait_for("hang")
    left_alone, waits = make(0)
    effects.wait_for("hang", 2)
    make_due(schedule, waits)
    wait_until(lambda: long.turn_set.filter(stop_reason="ceiling").exists())
    Workspace.objects.filter(pk=long.target_id).update(ceiling_seconds=600)  # or a slow machine's fire would yield too

    wait_until(lambda: history(schedule) == ["ok"])
    assert not alive(hung["pid"])
    effects.wait_for("hang", 3)
    assert (endings(left_alone), history(waits)) == ([""], ["queued"])
    assert left_alone.turn_set.get().stop_reason == ""

    effects.release("hang")
    assert (settled(long).result, endings(long)) == ("resumed", ["ceiling", "ok"])
    assert (settled(left_alone).result, endings(left_alone)) == ("resumed", ["ok"])
    assert effects.names.count("before") == 2
    wait_until(lambda: history(waits) == ["ok"])


@pytest.mark.slow
def test_a_turn_that_hangs_on_every_resume_ends_stuck_and_every_fire_runs(platform, make_agent, effects):
    config = {"native_session_ceiling_seconds": 600, "stop_grace_seconds": 0.2}
    workspace = make_agent(hangs_on("long"), tools=HANG, runtime_config=config)
    long, schedule = submit(workspace, "long"), schedules.create(workspace.id, cron_expr="@yearly", prompt="cron")

    for number in range(1, 5):  # its first turn made a step, and the next three make none
        effects.wait_for("hang", number)
        long.turn_set.open().update(started_at=Now() - timedelta(hours=1))
        make_due(schedule)
        wait_until(lambda number=number: history(schedule) == ["ok"] * number)

    assert "past its session ceiling" in reaches(long, "stuck").error
    assert settled(submit(workspace)).result == "ran"


def test_a_long_fire_delays_no_other_schedule_and_its_own_skips_have_a_reason(platform, make_agent, effects, workspace):
    slow = make_agent(hangs_on("long", "hold"))
    a = schedules.create(slow.id, cron_expr="@yearly", prompt="long", overlap="skip")
    b = schedules.create(workspace.id, cron_expr="@yearly", prompt="quick")
    schedules.run_now(a.id)
    effects.wait_for("hang")

    for number in (1, 2):
        make_due(a, b)
        wait_until(lambda number=number: history(b) == ["ok"] * number)
    assert history(a) == ["in_progress", "skipped", "skipped"]
    assert "still running" in a.fires.latest("due_at").reason
    assert PeriodicJob.objects.get(name=tick.JOB).report["errors"] == 0
