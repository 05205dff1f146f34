"""Walks every route there is. To classify a new one, see routes.py."""

import re

import pytest

from tests.harness.cast import Api
from tests.workspaces.api.routes import FILTERED, PARAMETERS, PUBLIC, api_routes, every_route
from workspaces.agents import tokens
from workspaces.setup import lifecycle


def sent_to_login(answer):
    return answer.status_code == 302 and re.match(r"/admin/(login/|$)", answer["Location"])


def test_the_walk_finds_the_routes():
    found = {str(route) for route in api_routes()}
    assert {"POST /workspaces", "DELETE /workspaces/{workspace_id}/tokens/{token_id}", "GET /api/docs"} <= found


@pytest.mark.parametrize("credential", ["none", "unknown", "revoked"])
def test_every_route_refuses_a_stranger(victim, credential):
    token = {"none": None, "unknown": "no-such-token"}.get(credential)
    if credential == "revoked":
        victim = lifecycle.create(name="victim", external=True)
        token = tokens.issue(victim.id)
        tokens.revoke(victim.id, victim.tokens.get().id)
    stranger, admitted = Api(token), {}
    for route in api_routes():
        answer = stranger.send(route.method, route.path(victim), route.body(victim))
        if answer.status_code != 401 and str(route) not in PUBLIC and not sent_to_login(answer):
            admitted[str(route)] = answer.status_code
    assert admitted == {}


def test_every_route_refuses_another_workspaces_token(victim, cast, api_as):
    intruder, admitted = api_as(cast.alice), {}
    for route in api_routes():
        answer = intruder.send(route.method, route.path(victim), route.body(victim))
        if str(route) in FILTERED | PUBLIC:
            refused = str(victim.id) not in answer.text
        else:
            # A 404 proves something only if the thing exists.
            hidden = answer.status_code == 404 and set(route.parameters) <= PARAMETERS.keys()
            refused = answer.status_code in (401, 403) or hidden or sent_to_login(answer)
        if not refused:
            admitted[str(route)] = answer.status_code
    assert admitted == {}


def test_no_page_of_the_console_opens_to_a_stranger_or_a_token(workspace, api_as):
    pages = [r for r in every_route() if r.in_console and r.method == "GET" and r.pattern != "/admin/login/"]
    client = api_as(workspace)
    answers = {str(page): client.get(page.path()) for page in pages}
    assert [page for page, answer in answers.items() if not sent_to_login(answer) and answer.status_code != 404] == []


def test_x_workspace_id_must_be_the_tokens_own(cast, api_as):
    alice, path = api_as(cast.alice), f"/workspaces/{cast.alice.id}"
    assert alice.get(path, headers={"X-Workspace-ID": str(cast.alice.id)}).status_code == 200
    answer = alice.get(path, headers={"X-Workspace-ID": str(cast.boss.id)})
    assert answer.status_code == 403
    assert "X-Workspace-ID" in answer.json()["error"]


def test_a_console_login_opens_the_api_docs_but_not_the_api(admin_client):
    page = admin_client.get("/api/docs")
    assert page.status_code == 200
    assert not re.search(r"(src|href)=\"(https?:)?//", page.text)
    assert admin_client.get("/workspaces").status_code == 401
