import re

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.test import Client

from delegations.ledger import status
from delegations.models import Budget, Delegation, Outcome
from molecule.console.admin import site
from molecule.console.display import url_of
from molecule.console.groups import ensure_read_only_group
from scheduler.models import Schedule
from tests.harness.agents import submit
from tests.molecule.console.scene import bad_night, make_stuck
from workspaces import memory
from workspaces.agents import tokens
from workspaces.models import Workspace
from workspaces.setup import secrets


def act(client, row, name, /, **data):
    """What the person is told."""
    answer = client.post(url_of(row, "do", name), {"next": "/admin/charts/", **data}, follow=True)
    assert answer.status_code == 200
    return " ".join(map(str, answer.context["messages"]))


def now(row):
    return type(row).objects.get(pk=row.pk)


def test_every_action_needs_a_post_a_csrf_token_and_a_permission(operator, client):
    bad_night()
    reader = User.objects.create(username="reader", is_staff=True)
    reader.groups.add(ensure_read_only_group())
    client.force_login(reader)
    tokenless = Client(enforce_csrf_checks=True)
    tokenless.cookies = operator.cookies
    logged = LogEntry.objects.count()
    for model, admin in site._registry.items():
        for name in getattr(admin, "offers", ()):
            path = url_of(model.objects.first() or model(pk=1), "do", name)
            codes = (operator.get(path).status_code, tokenless.post(path).status_code, client.post(path).status_code)
            assert codes == (405, 403, 403), path
    stuck = Delegation.objects.get(status="stuck")
    client.post(url_of(Delegation, "changelist"), {"action": "retry", "_selected_action": stuck.pk})
    assert client.post(url_of(stuck.target, "edit"), {"name": "mine"}).status_code == 403
    assert (now(stuck).status, LogEntry.objects.count()) == ("stuck", logged)


def test_an_action_goes_through_the_ledger_and_is_logged_with_who_did_it(operator, workspace):
    stuck = make_stuck(workspace)
    assert "Queued again" in act(operator, stuck, "retry")
    assert workspace.events.latest("id").reason == "retried by root"
    assert "only one that is stuck" in act(operator, stuck, "retry")
    assert "only a running one" in act(operator, stuck, "checkpoint")
    assert list(LogEntry.objects.values_list("user__username", "object_id", "change_message")) == [
        ("root", str(stuck.id), "Retry")
    ]


def test_an_action_leads_back_only_into_the_console(operator, workspace):
    answer = operator.post(url_of(workspace, "do", "restart"), {"next": "https://elsewhere.invalid/"})
    assert answer["Location"] == url_of(workspace)


def test_a_bulk_action_goes_on_after_a_refusal(operator, workspace):
    rows = [make_stuck(workspace), submit(workspace), make_stuck(workspace)]
    chosen = {"action": "retry", "_selected_action": [row.pk for row in rows]}
    text = operator.post(url_of(Delegation, "changelist"), chosen, follow=True).text
    assert "done for 2" in text
    assert "refused for 1" in text
    assert [now(row).status for row in rows] == ["queued"] * 3


def fail(workspace, why):
    return status.move(submit(workspace).id, Outcome.ERROR, why)


def test_all_that_one_cause_stopped_is_retried_together(operator, workspace):
    rows = [fail(workspace, why) for why in ("No such order.", "No such order.", "Something else.")]
    assert "Retried 2 " in act(operator, rows[0], "retry_alike")
    assert "Retried 0 " in act(operator, rows[0], "retry_alike")
    assert [row.retries.count() for row in rows] == [1, 1, 0]


def test_a_retry_takes_a_step_and_a_note(operator, workspace):
    row = fail(workspace, "No such order.")
    assert url_of(row, "do", "retry_with") in operator.get(url_of(row)).text
    assert "whole number" in act(operator, row, "retry_with", from_step="two")
    assert "only 0 steps" in act(operator, row, "retry_with", from_step="2")
    act(operator, row, "retry_with", from_step="0", note="It is there now.")
    assert row.retries.get().retry.note == "It is there now."


def test_no_form_can_edit_a_status(operator, workspace):
    stuck = make_stuck(workspace)
    assert operator.post(url_of(stuck), {"status": "completed"}).status_code == 403
    assert operator.post(url_of(stuck, "delete"), {"post": "yes"}).status_code == 403
    edit = {"name": "renamed", "runtime": "echo", "max_concurrent_tasks": 2, "status": "paused"}
    assert operator.post(url_of(workspace, "edit"), edit).status_code == 302
    workspace = now(workspace)
    assert (workspace.spec["name"], workspace.max_concurrent_tasks, workspace.status) == ("renamed", 2, "online")


def test_what_waits_for_a_person_can_be_settled(operator):
    scene = bad_night()
    act(operator, scene.approval, "deny", note="too much")
    assert (now(scene.approval).decided_by, now(scene.approval).note) == ("root", "too much")
    assert "pending no more" in act(operator, scene.approval, "approve")
    act(operator, scene.question, "answer", answer="yes")
    assert now(scene.parked).status == now(scene.question.delegation).status == "queued"
    act(operator, scene.running, "checkpoint")
    assert scene.running.turn_set.get().stop_detail == "asked to checkpoint by root"
    assert operator.get(url_of(scene.file, "download"))["Content-Disposition"].startswith("attachment")


def test_a_task_sent_twice_is_one_and_an_empty_one_is_refused(operator, workspace):
    assert "Write a task" in act(operator, workspace, "send", task=" ")
    for _ in range(2):
        act(operator, workspace, "send", task="a\x00b", key="drawn with the form")
    assert workspace.delegations.count() == 1


def test_a_token_is_shown_once(operator, workspace):
    answer = operator.post(url_of(workspace, "do", "issue_token"))
    token = re.search(r'id="token"[^>]*>([^<]+)', answer.text)[1]
    assert "no-store" in answer["Cache-Control"]
    assert tokens.use(token)[1] == workspace.id
    assert token not in operator.get(url_of(workspace)).text
    act(operator, workspace.tokens.get(), "revoke")
    assert tokens.use(token) is None


def test_a_secret_is_written_and_never_shown_back(operator, workspace):
    refused = operator.post("/admin/workspaces/secret/add/", {"key": "not a name", "value": "hunter2"})
    assert "environment variable." in refused.text
    assert "hunter2" not in refused.text
    operator.post("/admin/workspaces/secret/add/", {"key": "ALL", "value": "hunter2"})
    act(operator, workspace, "set_secret", name="OWN", value="hunter3")
    operator.post(url_of(workspace.secrets.get(), "edit"), {"value": "hunter4"})
    assert secrets.values(workspace.id) == {"ALL": "hunter2", "OWN": "hunter4"}
    assert "hunter" not in str(list(LogEntry.objects.values()))
    act(operator, workspace.secrets.get(), "delete")
    assert secrets.values(workspace.id) == {"ALL": "hunter2"}


@pytest.mark.parametrize(
    ("given", "complaint"),
    [({"api_key": "sk-123456"}, "whose key"), ({"config_path": "/no/such/folder"}, "no such configuration")],
)
def test_a_refused_agent_keeps_its_form(operator, given, complaint):
    answer = operator.post(url_of(Workspace, "add"), {"name": "typed", "max_concurrent_tasks": 1, **given})
    assert complaint in str(answer.context["form"].errors)
    assert 'value="typed"' in answer.text
    assert not Workspace.objects.exists()


def test_a_schedule_is_made_and_shown_in_its_own_zone(operator, workspace):
    fields = {"workspace": workspace.id, "prompt": "p", "overlap": "queue", "catch_up": "skip", "enabled": "on"}
    fields |= {"cron_expr": "0 9 * * *", "timezone": "Asia/Tokyo"}
    refused = operator.post(url_of(Schedule, "add"), fields | {"cron_expr": "0 9 30 2 *"})
    assert "can never fire" in refused.context["form"].errors["cron_expr"][0]
    assert operator.post(url_of(Schedule, "add"), fields, follow=True).text.count("09:00 JST") == 5
    schedule = Schedule.objects.get()
    operator.post(url_of(schedule, "edit"), fields | {"cron_expr": "30 9 * * *"})
    assert now(schedule).next_run_at.minute == 30
    act(operator, schedule, "run_now")
    act(operator, schedule, "switch_off")
    assert (now(schedule).next_run_at, workspace.delegations.count()) == (None, 1)


def test_a_budget_is_judged_by_its_own_rules(operator, workspace):
    fields = {"workspace": workspace.id, "period": "day"}
    assert "at least one" in operator.post(url_of(Budget, "add"), fields).text
    assert "Tokens today" in operator.post(url_of(Budget, "add"), fields | {"max_tokens": 9}, follow=True).text


def test_a_person_can_teach_an_agent_and_make_it_forget(operator, workspace):
    act(operator, workspace, "remember", content="Invoices go out on Fridays")
    assert "Fridays" in operator.get(url_of(workspace, "memory"), {"q": "invoice"}).text
    act(operator, workspace, "forget", memory=memory.search(workspace.id)[0].id)
    assert memory.search(workspace.id) == []


def test_failed_logins_lock_the_name_out_until_someone_unlocks_it(operator, settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
    User.objects.create_superuser("ada", password="right")

    def log_in(password):
        return Client().post("/admin/login/", {"username": "ada", "password": password}).status_code

    assert [log_in("wrong") for _ in range(5)] == [200, 200, 200, 200, 429]
    assert log_in("right") == 429
    act(operator, operator.get("/admin/axes/accessattempt/").context["cl"].result_list[0], "unlock")
    assert log_in("right") == 302


def test_retry_never_repeats_work_that_has_completed(operator, workspace):
    done = status.move(make_stuck(workspace).id, Outcome.OK, "a late result")
    assert "choose Run again" in act(operator, done, "retry")
    assert not done.retries.exists()
    operator.post(url_of(done, "do", "again"))
    assert done.retries.exists()
