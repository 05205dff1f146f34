"""Limits and counting, with the test in the place of a worker."""

from datetime import timedelta
from decimal import Decimal

import pytest
from django.db.models import F

from delegations.features import budgets
from delegations.models import Budget, Turn
from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.kernel.transcript import Head, Reply, Usage
from tests.harness.turns import ask, claim, end, start
from workspaces.models import Spending

PRICE = {"model": "openai:org/m", "input_per_million": 2, "output_per_million": 10.5}


def spend(lease, tokens, output=0, step=1):
    usage = Usage(input_tokens=tokens, output_tokens=output)
    lease.save(Reply(model=PRICE["model"], usage=usage), Head(entries=step, steps=step))


def used_up(lease):
    assert lease.budgeted
    return budgets.used_up(lease.delegation)


def test_spending_is_counted_once_whatever_is_retried(workspace, api):
    api.put("/prices", PRICE)
    dead = start(workspace)
    spend(dead, 1_000_000, 100_000), spend(dead, 1_000_000, 100_000)
    end(dead, Reason.LEASE_LOST), end(dead, Reason.CRASHED)
    resumed = claim(workspace)
    with pytest.raises(Stop):
        spend(dead, 999, step=2)
    spend(resumed, 500_000, step=2)
    counted = (1_600_000, Decimal("4.05"))
    assert budgets.spent_of(Budget(workspace=workspace))[1:] == counted
    end(resumed), end(resumed)
    assert budgets.spent_of(Budget(workspace=workspace))[1:] == budgets.spent_by_tree(dead.delegation.id)[1:] == counted
    assert api.get(f"/workspaces/{workspace.id}/spending?period=day").json()["cost"] == 4.05
    assert api.get("/workspaces").json()[0]["monthly_spend"] == 405


def test_history_is_summed_by_the_day_and_a_new_period_starts_afresh(workspace):
    Budget.objects.create(workspace=workspace, period="day", max_tokens=50)
    for _ in range(5):
        spend(lease := start(workspace), 10), end(lease)
    assert Spending.objects.count() == 1
    assert used_up(lease) == "the budget of agent for one day is used up: 50 of 50 tokens"
    Spending.objects.update(day=F("day") - timedelta(days=1))
    assert used_up(lease) == ""


def test_the_seconds_of_a_running_turn_count(workspace):
    Budget.objects.create(workspace=workspace, max_seconds=600)
    lease = start(workspace)
    assert used_up(lease) == ""
    Turn.objects.update(started_at=F("started_at") - timedelta(minutes=10))
    assert used_up(lease).endswith("of 600 seconds")


def test_a_callers_budget_follows_it_to_every_target_and_binds_nobody_else(cast):
    Budget.objects.create(caller=cast.alice, max_tokens=10)
    Budget.objects.create(caller=cast.boss, workspace=cast.bob, max_tokens=0)
    spend(lease := start(cast.bob, source_id=cast.alice.id), 10), end(lease)
    assert "what alice asks for one month" in used_up(start(cast.intern, source_id=cast.alice.id))
    assert "what boss asks of bob" in budgets.refusal(cast.bob.id, cast.boss.id)
    assert budgets.refusal(cast.alice.id, cast.boss.id) == budgets.refusal(cast.bob.id, None) == ""


@pytest.mark.parametrize("given_with", ["the delegation", "the workspace"])
def test_a_tree_shares_one_budget(cast, api, given_with):
    limits = {"max_tokens": 100}
    if given_with == "the workspace":
        api.post("/budgets", {"workspace_id": cast.boss.id, "period": "tree", **limits})
        limits = None
    for _ in range(2):
        api.post("/delegations", {"target_id": cast.boss.id, "task": "work", "budget": limits})
    spend(boss := claim(cast.boss), 40), ask(boss, cast.alice), end(boss, Reason.WAITING)
    spend(alice := claim(cast.alice), 30), ask(alice, cast.intern)
    intern = claim(cast.intern)
    assert used_up(intern) == ""
    spend(intern, 30)
    assert all("100 of 100 tokens" in used_up(lease) for lease in (boss, alice, intern))
    assert api.get(f"/delegations/{intern.delegation.id}/spending").json()["tokens"] == 100
    assert used_up(claim(cast.boss)) == ""


def test_work_without_a_budget_is_never_asked_about_one(cast):
    Budget.objects.create(workspace=cast.alice, max_tokens=1)
    ask(boss := start(cast.boss), cast.bob)
    assert (boss.budgeted, claim(cast.bob).budgeted) == (False, False)


def test_budget_limit_is_the_operators_and_reported_spend_only_rises(make_workspace, api, api_as):
    agent = make_workspace(external=True)
    client, path = api_as(agent), f"/workspaces/{agent.id}"
    assert api.patch(path, {"budget_limit": 250}).json()["workspace"]["budget_limit"] == 250
    assert client.patch(path, {"budget_limit": None}).status_code == 403
    for cents in (100, 250, 250, 1, 0):
        client.post("/registry/heartbeat", {"workspace_id": agent.id, "monthly_spend": cents})
    assert api.get(path).json()["monthly_spend"] == 250
    assert used_up(start(agent)).endswith("2.5 of 2.5 in cost")


def test_budgets_and_prices_are_set_over_the_api(make_workspace, api):
    scope = {"workspace_id": make_workspace(model=PRICE["model"]).id}
    made = api.post("/budgets", {**scope, "max_cost": 0.1}).json()
    path = f"/budgets/{made['id']}"
    assert (made["max_cost"], made["period"], made["spent"]["cost"]) == (0.1, "month", 0)
    assert "has no price" in made["warning"]
    api.put("/prices", PRICE)
    assert (api.get("/prices").json(), api.get("/budgets", scope).json()[0]["warning"]) == ([PRICE], None)

    assert api.post("/budgets", {**scope, "max_tokens": 1}).status_code == 409
    assert "workspace_id" in api.post("/budgets", {"max_tokens": 1}).json()["error"]
    assert "at least one" in api.patch(path, {"max_cost": None}).json()["error"]
    assert api.patch(path, {"max_tokens": 5}).json()["max_tokens"] == 5
    for gone in (path, f"/prices/{PRICE['model']}"):
        assert [api.delete(gone).status_code for _ in range(2)] == [200, 404]
