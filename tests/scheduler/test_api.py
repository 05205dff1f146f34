from datetime import timedelta

import pytest
from django.db.models.functions import Now

from delegations.models import Delegation
from molecule_runtime.kernel.ending import Reason
from scheduler import schedules
from scheduler.firing.due import fire_due
from scheduler.models import Schedule
from tests.scheduler.work import end, start


@pytest.fixture
def path(workspace):
    return f"/workspaces/{workspace.id}/schedules"


def test_a_workspace_creates_changes_and_deletes_its_schedule(api_as, workspace, path, time):
    api = api_as(workspace)
    created = api.post(path, {"cron_expr": "0 9 * * *", "prompt": "report", "name": "daily"})
    one = f"{path}/{created.json()['id']}"
    assert (created.status_code, created.json()["status"]) == (201, "created")
    assert created.json()["next_run_at"] == "2026-07-01T09:00:00Z"

    assert api.patch(one, {"timezone": "Asia/Kolkata"}).json()["status"] == "updated"
    [shown] = api.get(path).json()
    assert shown == api.get(one).json()
    assert (shown["next_run_at"], shown["source"], shown["overlap"]) == ("2026-07-01T03:30:00Z", "runtime", "queue")
    assert shown["description"] == "At 09:00 every day (Asia/Kolkata)"

    assert api.delete(one).json() == {"status": "deleted"}
    assert api.delete(one).status_code == 404


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"cron_expr": "every day"}, "not a valid cron expression"),
        ({"cron_expr": "0 0 31 4 *", "enabled": False}, "can never fire"),
        ({"timezone": "Paris"}, "not an IANA time zone"),
        ({"prompt": " \r\n"}, "prompt"),
        ({"name": "two\nlines"}, "name"),
        ({"overlap": "both"}, "overlap"),
    ],
)
def test_a_bad_field_is_a_400_that_says_which_and_changes_nothing(api, path, make_schedule, fields, cause):
    schedule = make_schedule()
    before = api.get(path).json()
    sound = {"cron_expr": "@daily", "prompt": "other"}
    for answer in (api.post(path, sound | fields), api.patch(f"{path}/{schedule.id}", sound | fields)):
        assert answer.status_code == 400
        assert cause in answer.json()["error"]
    assert api.get(path).json() == before


def test_a_schedule_is_not_found_under_another_workspace(api_as, cast, make_schedule):
    one = f"/workspaces/{cast.alice.id}/schedules/{make_schedule(target=cast.bob).id}"
    alice = api_as(cast.alice)
    answers = [alice.get(one), alice.patch(one, {}), alice.delete(one), alice.post(f"{one}/run")]
    assert {answer.status_code for answer in [*answers, alice.get(f"{one}/history")]} == {404}


def test_run_really_fires_and_leaves_the_due_time_alone(api, path, make_schedule, settings):
    schedule = make_schedule()
    fired, skipped = (api.post(f"{path}/{schedule.id}/run").json() for _ in range(2))
    assert (fired["status"], fired["delegation_id"]) == ("fired", str(Delegation.objects.get().id))
    assert (skipped["status"], fired["delegation_id"] in skipped["reason"]) == ("skipped", True)
    assert Schedule.objects.get().next_run_at == schedule.next_run_at

    settings.MAX_QUEUED = 1
    assert api.post(f"{path}/{make_schedule(enabled=False).id}/run").status_code == 429


def test_the_history_is_the_newest_twenty_with_their_reasons(api, path, make_schedule, workspace):
    schedule = make_schedule()
    for _ in range(21):
        schedules.run_now(schedule.id)
    end(start(workspace), Reason.ERROR, detail="the model refused")

    newest = api.get(f"{path}/{schedule.id}/history")
    assert [row["status"] for row in newest.json()] == ["skipped"] * 20
    [oldest] = api.get(newest["Link"][1:].partition(">")[0]).json()
    assert (oldest["status"], oldest["error_detail"]) == ("error", "the model refused")
    assert oldest["request"]["prompt"] == "work"
    assert oldest["duration_ms"] > 0


def test_the_preview_gives_the_times_that_would_fire(api):
    query = {"cron_expr": "4 16 * * *", "timezone": "America/New_York", "after": "2026-03-07T00:00:00Z", "count": 2}
    assert api.get("/schedules/preview", query).json() == ["2026-03-07T21:04:00Z", "2026-03-08T20:04:00Z"]
    assert len(api.get("/schedules/preview", {"cron_expr": "@daily"}).json()) == 5
    for name, value in [("cron_expr", "0 0 30 2 *"), ("timezone", "x"), ("after", "9999-12-31T23:00:00Z")]:
        assert api.get("/schedules/preview", query | {name: value}).json()["error"].startswith(name)


def test_peers_see_a_workspaces_schedule_health_but_no_prompt(api_as, cast, make_schedule):
    make_schedule(target=cast.alice, prompt="private")
    Schedule.objects.update(next_run_at=Now() - timedelta(minutes=1))
    path = f"/workspaces/{cast.alice.id}/schedules/health"
    answer = api_as(cast.bob).get(path)
    assert (answer.json()[0]["overdue"], "private" in answer.text) == (True, False)
    assert api_as(cast.outsider).get(path).status_code == 403


def test_a_schedule_is_stale_after_two_periods_without_a_run(api, make_schedule, time):
    time.set("2126-07-01 00:30")
    make_schedule(), make_schedule(enabled=False)
    Schedule.objects.update(updated_at=time.now)

    def status_at(moment):
        time.set(f"2126-07-01 {moment}")
        [row] = api.get("/admin/schedules/health").json()
        assert row["stale_threshold_seconds"] == 7200
        return row["status"]

    assert status_at("01:00") == "never_run"
    fire_due()
    assert [status_at("02:59"), status_at("03:01")] == ["ok", "stale"]


def test_a_webhook_url_is_checked_and_passed_to_each_fire(api, path, make_schedule, settings):
    one, url = f"{path}/{make_schedule(options={'dry_run': True}).id}", "http://127.0.0.1:9/results"
    assert "webhook_url" in api.patch(one, {"webhook_url": url}).json()["error"]
    settings.ALLOWED_NETWORKS = ["127.0.0.0/8"]
    api.patch(one, {"webhook_url": url})
    api.post(f"{one}/run")
    assert (api.get(one).json()["webhook_url"], Delegation.objects.get().options["webhook_url"]) == (url, url)
    api.patch(one, {"webhook_url": None})
    assert (api.get(one).json()["webhook_url"], Schedule.objects.get().options) == (None, {"dry_run": True})
