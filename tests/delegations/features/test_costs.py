"""What a delegation is shown to have cost, with the test in the place of a worker."""

import importlib

import pytest
from django.db import connection

from delegations.features import budgets
from delegations.models import Budget, Turn
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.kernel.transcript import Head, Reply, State, Usage
from molecule_runtime.models import catalogue
from tests.harness.turns import claim, end, start
from workspaces.setup import lifecycle

LISTED, OWN = "anthropic:claude-sonnet-4-6", "ollama:mine"
USAGE = Usage(input_tokens=10_000, output_tokens=100, cache_read_tokens=8000, cache_write_tokens=1000)


def spend(lease, model, step=1, **fields):
    lease.save(Reply(model=model, usage=USAGE, **fields), Head(entries=step, steps=step))


def shown(api, lease):
    one = api.get(f"/delegations/{lease.delegation.id}").json()
    assert one in api.get("/delegations").json()
    return one


def test_a_delegation_costs_the_list_price_of_all_its_turns(workspace, api):
    Budget.objects.create(workspace=workspace, max_cost="0.01")
    spend(first := start(workspace), LISTED), end(first, Reason.CRASHED)
    second = claim(workspace)
    second.save(State(data={}, model=LISTED, usage=USAGE), Head(entries=2, steps=1))

    delegation = shown(api, second)

    assert (delegation["cost"], delegation["unpriced_models"]) == (float(2 * catalogue.cost(LISTED, USAGE)), [])
    assert (delegation["usage"]["cache_read_tokens"], delegation["usage"]["cache_write_tokens"]) == (16_000, 2000)
    assert "is used up" in budgets.used_up(second.delegation)


@pytest.mark.parametrize(("price", "cost"), [(1, 0.0101), (0, 0)])
def test_the_operators_price_wins(workspace, api, price, cost):
    api.put("/prices", {"model": LISTED, "input_per_million": price, "output_per_million": price})
    spend(lease := start(workspace), LISTED)

    assert shown(api, lease)["cost"] == cost


def test_a_model_with_no_price_is_not_shown_as_free(workspace, api, admin_client):
    spend(lease := start(workspace), OWN), spend(lease, LISTED, step=2)
    place = f"/delegations/{lease.delegation.id}"

    assert (shown(api, lease)["cost"], shown(api, lease)["unpriced_models"]) == (None, [OWN])
    assert api.get(f"{place}/spending").json()["unpriced_models"] == [OWN]
    page = admin_client.get(f"/admin/delegations/delegation/{lease.delegation.id}/change/")
    assert f"there is no price for {OWN}" in page.text


def test_a_provider_that_is_known_by_its_address_has_its_prices(db, api):
    secrets = {"OPENAI_BASE_URL": "https://api.deepseek.com/v1"}
    fallback = {"fallback_models": [OWN]}
    workspace = lifecycle.create(name="a", model="openai:deepseek-chat", secrets=secrets, runtime_config=fallback)
    spend(lease := start(workspace), "openai:deepseek-chat", vendor="deepseek")

    assert shown(api, lease)["cost"] > 0
    assert api.get(f"/workspaces/{workspace.id}/spending").json()["unpriced_models"] == [OWN]


def test_turns_that_the_first_release_counted_as_free_are_marked(workspace, api):
    spend(lease := start(workspace), OWN)
    Turn.objects.update(unpriced_model="")

    connection.cursor().execute(importlib.import_module("delegations.migrations.0004_mark_unpriced_turns").MARK)

    assert shown(api, lease)["cost"] is None
