from datetime import timedelta

import pytest
from django.db import connection
from django.db.models.functions import Now
from django.test.utils import CaptureQueriesContext

from tests.harness.cast import Api
from workspaces import tasks
from workspaces.models import Event, Workspace
from workspaces.setup import secrets
from workspaces.state import signals, status

URL = "http://127.0.0.1:9/agent"  # stored, never called


@pytest.fixture(autouse=True)
def _loopback_allowed(settings):
    settings.ALLOWED_NETWORKS = ["127.0.0.0/8"]


@pytest.fixture
def agent(make_workspace):
    return make_workspace(external=True)


@pytest.fixture
def beat(agent, api_as):
    client = api_as(agent)

    def send(**fields):
        assert client.post("/registry/heartbeat", {"workspace_id": agent.id, **fields}).json() == {"status": "ok"}
        agent.refresh_from_db()
        return agent.status

    return send


def test_the_guides_flow_from_creation_to_deletion(api, workspace):
    fields = {"name": "laptop", "runtime": "external", "external": True, "url": URL, "parent_id": workspace.id}
    created = api.post("/workspaces", {**fields, "secrets": {"KEY": "value"}}).json()
    me, path = {"workspace_id": created["id"]}, f"/workspaces/{created['id']}"
    assert (created["status"], "connection" in created) == ("online", False)

    card = {"name": "Laptop", "description": "Mine.", "skills": ["search"]}
    agent = Api(api.post("/registry/register", {**me, **card, "url": URL}).json()["auth_token"])
    assert agent.get(f"{path}/secrets").json() == {"KEY": "value"}
    agent.post("/registry/heartbeat", {**me, "status": "online", "task": "reading", "error_rate": 0.0})
    assert agent.post("/registry/update-card", {**me, "url": f"{URL}/2"}).json() == {"status": "updated"}
    seen = api.get(path).json()
    assert (seen["current_task"], seen["url"], seen["agent_card"]) == ("reading", f"{URL}/2", card)

    api.delete(path)
    assert agent.post("/registry/heartbeat", me).status_code == 401


def test_created_without_a_url_it_gets_its_token_at_once(api):
    created = api.post("/workspaces", {"name": "ci", "external": True}).json()
    assert (created["status"], created["delivery_mode"]) == ("awaiting_agent", "poll")
    Api(created["connection"]["auth_token"]).post("/registry/heartbeat", {"id": created["id"]})
    assert Workspace.objects.get().status == "online"


def test_the_sdk_registers_with_no_credential_once_and_may_repeat_it_harmlessly(stranger, make_workspace):
    workspace = make_workspace(external=True, url=URL)
    first = stranger.post("/registry/register", {"id": workspace.id, "url": "remote://no-inbound", "agent_card": {}})
    assert (first.json()["delivery_mode"], len(first.json()["auth_token"])) == ("poll", 43)
    again = stranger.post("/registry/register", {"id": workspace.id, "url": URL})
    assert (again.status_code, again.json()) == (200, {"status": "already_registered"})
    assert Workspace.objects.get().url == "remote://no-inbound"


def test_registering_again_with_a_token_updates_but_issues_none(api, api_as, agent, workspace):
    body = {"id": agent.id, "url": URL}
    for client in (api_as(agent), api):
        answer = client.post("/registry/register", body).json()
        assert answer.pop("platform_inbound_secret")
        assert answer == {"status": "registered", "delivery_mode": "push"}
    for client in (api_as(workspace), Api("wrong")):
        assert client.post("/registry/register", body).status_code == 401


def test_two_first_registrations_at_once_give_one_token(meanwhile, make_workspace):
    body = {"id": make_workspace(external=True, url=URL).id}
    answers = [meanwhile(Api().post, "/registry/register", body) for _ in range(3)]
    assert sum("auth_token" in answer.result().json() for answer in answers) == 1


def test_after_its_window_registration_needs_the_admin_token(api, stranger, make_workspace):
    body = {"id": make_workspace(external=True, url=URL).id}
    Workspace.objects.update(registration_open_until=Now() - timedelta(seconds=1))
    assert stranger.post("/registry/register", body).status_code == 401
    assert "auth_token" in api.post("/registry/register", body).json()


def test_neither_an_unknown_nor_a_managed_workspace_can_be_registered(api, stranger, workspace):
    assert api.post("/registry/register", {"id": "5e0f8a52-0000-4000-8000-000000000000"}).status_code == 404
    assert stranger.post("/registry/register", {"id": workspace.id}).status_code == 401
    for route in ("register", "heartbeat"):
        assert api.post(f"/registry/{route}", {"id": workspace.id}).status_code == 409
    assert not workspace.tokens.exists()


def test_an_id_that_could_claim_a_token_is_shown_to_no_other_workspace(api_as, stranger, make_workspace, workspace):
    unclaimed = make_workspace(parent=workspace, external=True, url=URL)
    below = make_workspace(parent=unclaimed)
    views = [(workspace, f"/registry/{workspace.id}/peers"), (workspace, "/events"), (below, f"/workspaces/{below.id}")]
    assert not any(str(unclaimed.id) in api_as(who).get(path).text for who, path in views)
    stranger.post("/registry/register", {"id": unclaimed.id})
    assert all(str(unclaimed.id) in api_as(who).get(path).text for who, path in views)


def test_a_beat_that_changes_nothing_is_two_statements_and_no_event(agent, api_as):
    client = api_as(agent)
    body = {"id": agent.id, "task": "a", "active_tasks": 1, "runtime_metadata": {"capabilities": {"session": True}}}
    client.post("/registry/heartbeat", body)
    events = Event.objects.count()
    with CaptureQueriesContext(connection) as queries:
        client.post("/registry/heartbeat", {**body, "uptime_seconds": 30})
    assert len([query for query in queries if "SAVEPOINT" not in str(query["sql"])]) == 2
    assert (Event.objects.count(), Workspace.objects.get().uptime_seconds) == (events, 30)


def test_every_beat_is_signalled(beat, agent):
    heard = []

    def receiver(workspace, active_tasks, **_):
        heard.append((workspace.id, workspace.status, active_tasks))

    signals.heartbeat_received.connect(receiver)
    beat(active_tasks=2)
    beat(active_tasks=2)
    signals.heartbeat_received.disconnect(receiver)
    assert heard == [(agent.id, "online", 2)] * 2


def test_silence_means_offline_and_the_next_beat_online(beat, agent, make_workspace):
    make_workspace("never beats", external=True, url=URL)
    beat()
    for seconds, expected in ((80, "online"), (91, "offline")):
        Workspace.objects.filter(pk=agent.pk).update(last_heartbeat=Now() - timedelta(seconds=seconds))
        tasks.mark_offline()
        assert dict(Workspace.objects.values_list("name", "status")) == {"agent": expected, "never beats": "online"}
    assert agent.events.latest("id").reason == "No heartbeat for 90 s."
    assert beat() == "online"


def test_a_wedged_beat_degrades_with_its_reason_masked(beat, agent):
    secrets.store(agent.id, {"KEY": "sk-very-secret"})
    assert beat(runtime_state="wedged", sample_error="401 for sk-very-secret") == "degraded"
    assert agent.status_reason == "Wedged: 401 for [secret]"
    assert [beat(error_rate=0.2), beat()] == ["degraded", "online"]


def test_an_agent_that_manages_its_status_is_degraded_only_by_a_wedge(beat):
    assert beat(error_rate=1, runtime_metadata={"capabilities": {"status_mgmt": True}}) == "online"
    assert beat(runtime_state="wedged") == "degraded"


def test_metadata_stays_until_a_beat_replaces_it(beat, agent):
    beat(runtime_metadata={"capabilities": {"session": True}, "idle_timeout_seconds": 30})
    beat()
    assert (agent.capabilities, agent.ceiling_seconds) == ({"session": True, "idle_timeout_seconds": 30}, 1800)
    beat(runtime_metadata={})
    assert (agent.capabilities, agent.ceiling_seconds) == ({}, 0)


def test_neither_a_beat_nor_a_registration_ends_a_pause(api, beat, agent):
    status.pause(agent.id)
    api.post("/registry/register", {"id": agent.id})
    assert beat() == "paused"


def test_peers_are_given_our_own_address_and_the_direct_one(api_as, cast, make_workspace):
    remote = make_workspace("remote", cast.boss, external=True, url=URL)
    api_as(remote)
    alice, peers = api_as(cast.alice), f"/registry/{cast.alice.id}/peers"
    assert [peer["name"] for peer in alice.get(peers).json()] == ["boss", "bob", "intern", "remote"]
    [found] = alice.get(f"{peers}?q=REM").json()
    assert (found["url"], found["direct_url"]) == (f"http://testserver/workspaces/{remote.id}/a2a", URL)
    assert alice.get(f"/registry/discover/{remote.id}").json() == found


def test_check_access_follows_the_tree(api_as, cast):
    bob = api_as(cast.bob)
    for target, allowed in ((cast.alice, True), (cast.intern, False)):
        question = {"caller_id": cast.bob.id, "target_id": target.id}
        assert bob.post("/registry/check-access", question).json() == {"allowed": allowed}
