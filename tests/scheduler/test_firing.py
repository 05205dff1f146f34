from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from delegations import ledger
from delegations.features import retrying
from delegations.ledger import status
from delegations.models import Delegation, Status, Turn, Webhook
from molecule_runtime.kernel.ending import Reason
from scheduler import schedules
from scheduler.firing import catch_up
from scheduler.firing.due import fire_due
from scheduler.models import Fire, Schedule
from scheduler.periodic.tick import tick
from tests.harness import wait_until
from tests.scheduler.work import end, history, make_due, start
from workspaces.models import Event, Workspace
from workspaces.setup import lifecycle
from workspaces.state import status as workspace_status


@pytest.fixture
def tick_at(time):
    def tick_at(text):
        time.set(text if "-" in text else f"2026-07-01 {text}")
        return fire_due()

    return tick_at


def events(name):
    return Event.objects.filter(name=name)


def elsewhere(function):
    """Call it on a connection of its own."""

    def call(*_):
        try:
            return function()
        finally:
            connection.close()

    return call


def test_a_due_time_becomes_one_delegation_with_the_schedules_options(tick_at, make_schedule, workspace):
    schedule = make_schedule(prompt="a\r\nb", options={"dry_run": True})
    assert [tick_at(moment).done for moment in ("00:59:59", "01:00:00", "01:00:01")] == [0, 1, 0]
    delegation = start(workspace)
    assert (delegation.origin, delegation.task, delegation.options) == ("schedule", "a\nb", {"dry_run": True})
    assert history(schedule) == ["in_progress"]

    end(delegation)
    schedule.refresh_from_db()
    assert (history(schedule), schedule.last_status, schedule.run_count) == (["ok"], "ok", 1)
    assert (schedule.last_run_at.hour, schedule.next_run_at.hour) == (1, 2)
    told = Event.objects.filter(name__startswith="CRON_").order_by("id")
    assert [(e.name, e.delegation_id) for e in told] == [
        ("CRON_FIRED", delegation.id),
        ("CRON_EXECUTED", delegation.id),
    ]
    assert workspace.activity.get().activity_type == "cron_run"


def test_schedules_in_other_zones_each_fire_once_in_a_day(time, tick_at, make_schedule):
    zoned = [make_schedule("0 7 * * *", timezone=zone) for zone in ("America/Los_Angeles", "Asia/Kolkata")]
    for half_hours in range(1, 48):
        tick_at(f"{half_hours // 2:02}:{half_hours % 2 * 30:02}")
    assert [f"{schedule.fires.get().fired_at:%H:%M}" for schedule in zoned] == ["14:00", "01:30"]


@pytest.mark.parametrize(("policy", "runs"), [("skip", 0), ("latest", 1), ("all", 3)])
def test_after_downtime_the_policy_decides_and_dropped_times_are_recorded(tick_at, make_schedule, policy, runs):
    schedule = make_schedule(catch_up=policy)
    tick_at("03:55")
    tick_at("03:56")
    assert history(schedule) == ["skipped"] * (3 - runs) + ["queued"] * runs
    assert all("downtime" in fire.reason for fire in schedule.fires.filter(status="skipped"))
    assert events("CRON_OVERDUE").count() == 1


def test_a_tick_that_is_a_little_late_is_no_downtime(tick_at, make_schedule):
    schedule = make_schedule(catch_up="skip")
    tick_at("01:00:40")
    assert (history(schedule), events("CRON_OVERDUE").count()) == (["queued"], 0)


def test_catching_up_on_a_year_is_bounded(tick_at, make_schedule, settings):
    settings.MAX_CATCH_UP = 5
    schedule = make_schedule("* * * * *", catch_up="all")
    tick_at("2027-07-01 00:00:30")
    assert history(schedule)[-6:] == ["skipped", *["queued"] * 5]
    assert schedule.fires.count() == catch_up.LISTED + 1
    assert "every due time until 2027-06-30 22:21" in schedule.fires.earliest("due_at").reason


def test_switching_a_schedule_on_again_replays_nothing(time, tick_at, make_schedule):
    schedule = make_schedule(catch_up="all")
    schedules.update(schedule.id, enabled=False)
    tick_at("03:55")
    assert schedules.update(schedule.id, enabled=True).next_run_at.hour == 4
    tick_at("03:56")
    assert history(schedule) == []


def test_edits_do_not_move_the_due_time(time, tick_at, make_schedule):
    schedule, other = make_schedule("0 0 */3 * *"), make_schedule("@yearly")
    for moment in ("2026-07-02 00:00", "2026-07-03 00:00", "2026-07-03 23:59:59", "2026-07-04 00:00:01"):
        time.set(moment)
        schedules.update(schedule.id, name=moment, cron_expr="0 0  */3 * *", timezone="UTC", enabled=True)
        schedules.update(other.id, prompt=moment)
        fire_due()
    assert f"{schedule.fires.get().due_at:%d %H:%M:%S}" == "04 00:00:00"


def test_a_template_schedule_is_declared_once_and_keeps_apart_from_runtime_ones(workspace, make_schedule):
    make_schedule(name="report")
    changed = [schedules.declare(workspace.id, "report", cron_expr="@daily", prompt=text) for text in "aab"]
    assert changed == [True, False, True]
    assert dict(workspace.schedules.values_list("source", "prompt")) == {"runtime": "work", "template": "b"}


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("queue", ["in_progress", "queued", "skipped"]),
        ("skip", ["in_progress", "skipped", "skipped"]),
        ("replace", ["cancelled", "cancelled", "queued"]),
    ],
)
def test_the_overlap_policy_decides_what_follows_a_running_fire(tick_at, make_schedule, workspace, policy, expected):
    schedule = make_schedule(overlap=policy)
    tick_at("01:00")
    start(workspace)
    tick_at("02:00")
    tick_at("03:00")
    assert history(schedule) == expected
    assert all(fire.reason for fire in schedule.fires.exclude(finished_at=None))
    assert events("CRON_SKIPPED").count() == expected.count("skipped")


ENDS = {
    "ok": end,
    "error": lambda row: end(row, Reason.ERROR),
    "timeout": lambda row: end(row, Reason.TIMEOUT),
    "killed": lambda row: end(row, Reason.KILLED),
    "cancelled": lambda row: (ledger.cancel(row.id), end(row, Reason.CANCELLED)),
    "stuck": lambda row: status.move(row.id, Status.STUCK, "no heartbeat", turn=row.turns),
}


@pytest.mark.parametrize("finish", ENDS.values(), ids=ENDS)
def test_however_a_run_ends_the_next_fire_and_run_now_work(tick_at, time, make_schedule, workspace, finish):
    schedule = make_schedule(overlap="skip")
    tick_at("01:00")
    finish(start(workspace))
    tick_at("02:00")
    finish(start(workspace))
    time.set("2026-07-01 02:30")
    assert schedules.run_now(schedule.id).state == "queued"


def test_a_stuck_fire_is_told_of_and_its_retry_mends_the_history(make_schedule, workspace):
    schedule = make_schedule()
    schedules.run_now(schedule.id)
    ENDS["stuck"](delegation := start(workspace))
    schedule.refresh_from_db()
    assert (history(schedule), schedule.last_status) == (["stuck"], "error")
    assert schedule.last_error == f"delegation {delegation.id} is stuck: no heartbeat"

    retrying.retry(delegation.id)
    end(start(workspace))
    schedule.refresh_from_db()
    assert (history(schedule), schedule.last_error) == (["ok"], "")


def test_three_empty_answers_in_a_row_are_stale_until_a_real_one(make_schedule, workspace):
    schedule = make_schedule()
    for answer in ["", "", "real", " \n", "(no response generated)", "", "", "real"]:
        schedules.run_now(schedule.id)
        end(start(workspace), result=answer)
    assert history(schedule) == [*["ok"] * 5, "stale", "stale", "ok"]
    assert (events("CRON_STALE").count(), Schedule.objects.stale().count()) == (1, 0)


def test_a_paused_workspace_is_skipped_and_resuming_replays_nothing(tick_at, make_schedule, workspace):
    schedule = make_schedule(catch_up="all")
    workspace_status.pause(workspace.id)
    tick_at("01:00")
    workspace_status.resume(workspace.id)
    tick_at("01:30")
    assert (schedule.fires.get().reason, Delegation.objects.count()) == ("its workspace is paused", 0)


def test_a_workspace_with_its_own_scheduler_is_not_fired(tick_at, make_schedule):
    schedule = make_schedule()
    Workspace.objects.update(capabilities={"scheduler": True})
    assert tick_at("01:00").done == 1
    assert (schedule.fires.get().reason, Delegation.objects.count()) == ("its workspace runs its own scheduler", 0)


def test_one_fire_waits_for_an_absent_agent_and_is_reported_overdue_once(tick_at, make_schedule, make_workspace):
    schedule = make_schedule(target=make_workspace(external=True))
    for hour in "1234":
        tick_at(f"0{hour}:00")
    assert history(schedule) == ["queued", "skipped", "skipped", "skipped"]
    assert "still waits to start" in events("CRON_OVERDUE").get().reason
    assert Schedule.objects.get().held_up

    ledger.cancel(Delegation.objects.get().id)
    assert not Schedule.objects.get().held_up


def test_an_overdue_schedule_raises_an_alert(tick_at, make_schedule, settings):
    settings.ALERT_WEBHOOK_URL = "http://127.0.0.1:9/alerts"
    make_schedule()
    tick_at("07:00")
    assert "schedule" in Webhook.objects.get().type


def test_removing_a_workspace_ends_its_schedules_and_purging_erases_them(tick_at, make_schedule, workspace):
    schedule = make_schedule()
    tick_at("01:00")
    lifecycle.delete(workspace.id)
    assert (tick_at("02:00").done, history(schedule)) == (0, ["cancelled"])
    lifecycle.delete(workspace.id, purge=True)
    assert not Schedule.objects.exists()


def test_work_goes_on_when_its_schedule_is_deleted(make_schedule, workspace):
    schedule = make_schedule()
    schedules.run_now(schedule.id)
    schedules.delete(schedule.id)
    end(start(workspace))
    assert Delegation.objects.get().status == "completed"


def test_a_full_queue_is_an_error_of_that_fire_alone(tick_at, make_schedule, workspace, settings):
    settings.MAX_QUEUED = 1
    schedule = make_schedule()
    ledger.submit(workspace.id, "fills the queue")
    tick_at("01:00")
    start(workspace)
    tick_at("02:00")
    assert history(schedule) == ["error", "queued"]
    assert "already has 1 delegations queued" in events("CRON_FAILED").get().reason


def test_a_fire_that_raises_each_time_shows_its_error_and_stops_no_other(tick_at, make_schedule, monkeypatch):
    before, bad, after = make_schedule(), make_schedule(prompt="bad"), make_schedule()
    submit = ledger.submit

    def break_the_transaction(target_id, task, **options):
        if task == "bad":
            connection.cursor().execute("SELECT 1 / 0")
        return submit(target_id, task, **options)

    monkeypatch.setattr(ledger, "submit", break_the_transaction)
    assert tick_at("01:00") == (2, 1)
    assert (history(before), history(after), Delegation.objects.count()) == (["queued"], ["queued"], 2)
    assert tick_at("02:00") == (2, 1)
    bad.refresh_from_db()
    assert (history(bad), bad.last_error) == (["error", "error"], "DataError: division by zero")


def test_a_schedule_whose_zone_has_gone_is_switched_off_and_says_why(tick_at, make_schedule, api, workspace):
    make_schedule()
    Schedule.objects.update(timezone="Old/Name")
    assert tick_at("01:00") == (0, 1)
    [shown] = api.get(f"/workspaces/{workspace.id}/schedules").json()
    assert not shown["enabled"]
    assert "Old/Name" in shown["last_error"]


def test_a_due_time_is_not_run_again_after_the_clock_was_set_back(time, tick_at, make_schedule, workspace):
    schedule = make_schedule()
    tick_at("01:00")
    end(start(workspace))
    Schedule.objects.update(next_run_at=time.now)
    tick_at("01:00")
    assert (history(schedule), Delegation.objects.count()) == (["ok"], 1)
    assert Schedule.objects.get().next_run_at == time.now + timedelta(hours=1)


def test_an_idle_tick_takes_the_same_queries_with_any_number_of_schedules(make_schedule):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            tick()
        return len(captured)

    one = make_schedule("@yearly")
    few = queries()
    shared = {"workspace": one.workspace, "cron_expr": "@yearly", "prompt": "work", "next_run_at": one.next_run_at}
    Schedule.objects.bulk_create(Schedule(**shared) for _ in range(500))
    assert queries() == few


def test_rival_ticks_fire_each_due_time_once(transactional_db, make_schedule):
    make_due(*(make_schedule("@yearly") for _ in range(120)))
    with ThreadPoolExecutor(3) as threads:
        while Schedule.objects.filter(fires=None).exists():
            assert not any(tally.errors for tally in threads.map(elsewhere(fire_due), range(3)))
    assert Fire.objects.count() == Delegation.objects.count() == 120


def test_replace_does_not_wait_for_a_locked_delegation_but_comes_again(transactional_db, make_schedule):
    replacing, other = make_schedule("@yearly", overlap="replace"), make_schedule("@yearly")
    schedules.run_now(replacing.id)
    make_due(replacing, other)
    with transaction.atomic(), ThreadPoolExecutor(1) as threads:
        list(Delegation.objects.locked())
        assert threads.submit(elsewhere(fire_due)).result(20) == (1, 0)
    fire_due()
    assert (history(replacing), history(other)) == (["cancelled", "queued"], ["queued"])


@pytest.mark.slow
def test_three_schedulers_of_which_one_is_killed_mid_tick_run_each_due_time_once(fleet, make_schedule):
    due = [make_schedule("@yearly") for _ in range(100)]
    doomed, beats = fleet.control(), [fleet.beat() for _ in range(3)]
    doomed.wait_ready()

    def blocked():
        with connection.cursor() as cursor:
            cursor.execute("SELECT FROM pg_locks WHERE relation = 'scheduler_fire'::regclass AND NOT granted")
            return cursor.rowcount

    # The tick submits its delegations, and then waits here to write their fires.
    with transaction.atomic(), ThreadPoolExecutor(1) as threads:
        connection.cursor().execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        connection.cursor().execute("LOCK scheduler_fire IN SHARE MODE")
        threads.submit(elsewhere(lambda: make_due(*due))).result()
        wait_until(blocked)
        doomed.kill()
        beats[0].kill()
    fleet.control(), fleet.control(), fleet.worker()

    wait_until(lambda: Fire.objects.filter(status="ok").count() == 100, 90)
    assert Fire.objects.count() == Delegation.objects.count() == Turn.objects.count() == 100
