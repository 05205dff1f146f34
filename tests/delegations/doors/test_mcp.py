"""`W/mcp`, as plain JSON-RPC clients and the official client use it."""

import asyncio
import json

import pytest
from mcp import ClientSession
from mcp.client.streamable_http import streamable_http_client
from mcp.shared._httpx_utils import create_mcp_http_client

from delegations import ledger
from delegations.features import approvals
from delegations.models import Approval, Delegation
from tests.delegations.executors.external.kit import drain, external, now
from tests.harness import wait_until
from tests.harness.agents import reaches, settled, submit
from tests.harness.cast import create_workspace
from workspaces.agents import activity, tokens
from workspaces.infrastructure.threads import in_thread
from workspaces.models import Event


class Host:
    """Sends no MCP header and makes no handshake, as clients of version 2024-11-05 may."""

    def __init__(self, api, workspace):
        self.api, self.workspace, self.path = api, workspace, f"/workspaces/{workspace.id}/mcp"

    def ask(self, method, **params):
        return self.api.post(self.path, {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).json()

    def tools(self):
        return {tool["name"]: tool for tool in self.ask("tools/list")["result"]["tools"]}

    def call(self, name, *, fails=False, **arguments):
        result = self.ask("tools/call", name=name, arguments=arguments)["result"]
        assert result["isError"] == fails, result
        return result["content"][0]["text"] if fails else json.loads(result["content"][0]["text"])

    def take(self):
        self.call("wait_for_message", timeout_seconds=0)
        drain(self.workspace)
        return self.call("wait_for_message", timeout_seconds=0)


@pytest.fixture
def host(cast, api_as, settings):
    settings.MCP_WAIT_S = 0
    laptop = external("laptop", cast.boss)
    return Host(api_as(laptop), laptop)


def test_a_client_of_2024_is_answered_in_its_version(host):
    assert host.ask("initialize")["result"]["protocolVersion"] == "2024-11-05"
    assert host.api.post(host.path, {"jsonrpc": "2.0", "method": "notifications/initialized"}).status_code == 202
    assert {"delegate_task", "list_peers", "commit_memory", "wait_for_message"} <= host.tools().keys()
    assert host.call("get_workspace_info")["name"] == "laptop"
    host.call("commit_memory", content="There are 42 sheep.")
    assert host.call("recall_memory", query="sheep", scope="local")["memories"][0]["content"] == "There are 42 sheep."


def test_a_managed_workspace_has_no_inbox(cast, api_as):
    alice = Host(api_as(cast.alice), cast.alice)
    assert "wait_for_message" not in alice.tools()
    assert "not among the tools" in alice.call("wait_for_message", fails=True)


def test_bad_requests_are_told_their_cause(host):
    assert host.api.post(host.path, b"{").json()["error"]["code"] == -32700
    assert host.api.post(host.path, []).json()["error"]["code"] == -32600
    assert "error" in host.ask("no/such")
    assert host.api.get(host.path).status_code == 405
    assert "no tool named" in host.call("nothing", fails=True)
    assert "task: Missing" in host.call("delegate_task", workspace="alice", fails=True)
    assert "in your reach" in host.call("delegate_task", workspace="outsider", task="x", fails=True)
    assert "timeout_seconds" in host.call("wait_for_message", timeout_seconds="soon", fails=True)


def test_only_the_platforms_own_hosts_and_origins_are_served(host, settings):
    def status(**headers):
        return host.api.post(host.path, {"id": 1, "method": "ping"}, headers=headers).status_code

    settings.MIDDLEWARE = []  # as when the API is served
    settings.ALLOWED_HOSTS, settings.PLATFORM_URL = ["localhost", ".team.test"], "http://public.test:8080"
    ours = ("localhost:1", "[::1]:80", "a.team.test", "PUBLIC.test", "10.0.0.5:80", "my_web", "host.docker.internal")
    for name in ours:
        assert status(Host=name) == status(Host=name, Origin=f"http://{name}") == 200, name
    assert status(Host="web:8080", Origin="https://public.test") == 200
    for name in ("other.test", "localhost.other.test", "public.test.other.test:8080", "localhost@other.test"):
        assert status(Host=name) == status(Origin=f"http://{name}") == 403, name
    assert {status(Origin=origin) for origin in ("null", "", "http://10.0.0.5", "http://web")} == {403}
    refusal = host.api.get(host.path, headers={"Origin": "http://other.test"})
    assert (refusal.status_code, "MOLECULE_ALLOWED_HOSTS" in refusal.json()["error"]) == (403, True)

    settings.ALLOWED_HOSTS = ["*"]
    assert (status(Host="other.test"), status(Host="other.test", Origin="http://other.test")) == (200, 403)


def test_a_batch_is_answered_in_the_revisions_that_have_them(host):
    ping, notice = {"id": 1, "method": "ping"}, {"method": "notifications/initialized"}
    pong, bad = host.api.post(host.path, [ping, notice, {"id": None, "method": "ping"}]).json()
    assert (pong["id"], pong["result"], bad["error"]["code"]) == (1, {}, -32600)
    assert host.api.post(host.path, [notice]).status_code == 202
    assert host.api.post(host.path, [ping] * 21).status_code == 400
    assert host.api.post(host.path, [ping], headers={"MCP-Protocol-Version": "2025-06-18"}).status_code == 400


@pytest.mark.skipif(not hasattr(ClientSession, "discover"), reason="version 1 of the SDK lacks this revision")
def test_a_client_with_no_handshake_is_served_and_told_that_it_cannot_listen(host):
    def ask(method, **params):
        meta = {"protocolVersion": "2026-07-28", "clientCapabilities": {}}
        params["_meta"] = {f"io.modelcontextprotocol/{name}": value for name, value in meta.items()}
        headers = {"MCP-Protocol-Version": "2026-07-28", "Mcp-Method": method}
        return host.api.post(host.path, {"id": 1, "method": method, "params": params}, headers=headers).json()

    assert "2026-07-28" in ask("server/discover")["result"]["supportedVersions"]
    assert ask("tools/list")["result"]["cacheScope"] == "private"
    assert ask("subscriptions/listen", notifications={"toolsListChanged": True})["error"]["code"] == -32601


def test_a_task_stays_in_the_inbox_until_it_is_answered(host):
    delegation = submit(host.workspace, "count the sheep")
    (task,) = host.take()
    assert (task["text"], task["delegation_id"]) == ("count the sheep", str(delegation.id))
    assert host.call("report_progress", delegation_id=task["delegation_id"], message="40") == {"status": "in_progress"}
    assert Event.objects.get(name="DELEGATION_NOTE").payload["text"] == "40"
    assert host.take() == [task]

    for _ in range(2):
        assert host.call("reply_to_message", delegation_id=task["delegation_id"], text="42") == {"status": "completed"}
    assert (now(delegation).result, host.take()) == ("42", [])


def test_a_notice_is_given_once(host):
    activity.deliver(host.workspace.id, "for your information")
    assert host.call("wait_for_message") == [{"kind": "notice", "text": "for your information"}]
    assert host.call("wait_for_message") == []


def test_a_host_can_fail_a_task_and_hears_of_a_cancel(host):
    first, second = submit(host.workspace), submit(host.workspace)
    host.take()
    host.call("reply_to_message", delegation_id=str(first.id), text="no sheep", failed=True)
    assert (now(first).status, first.error) == ("failed", "no sheep")
    host.take()
    ledger.cancel(second.id, "not needed")
    assert host.call("report_progress", delegation_id=str(second.id), message="…")["stop"] == "not needed"
    assert "cancelled" in host.call("reply_to_message", delegation_id=str(second.id), text="late", fails=True)


def test_a_host_cannot_answer_for_another(host, cast):
    asked = host.call("delegate_task_async", workspace="alice", task="work")
    assert "no delegation" in host.call("reply_to_message", delegation_id=asked["delegation_id"], text="x", fails=True)


def test_an_answer_that_is_slow_to_come_is_left_to_be_fetched(host):
    parent = submit(host.workspace)
    host.take()
    assert "working_on" in host.tools()["delegate_task"]["inputSchema"]["properties"]
    child = host.call("delegate_task", workspace="alice", task="work", working_on=str(parent.id))
    assert (child["status"], "check_task_status" in child["note"]) == ("queued", True)
    assert str(parent.children.get().id) == child["delegation_id"]


def test_the_official_client_delegates_waits_and_works(platform, db):
    boss = create_workspace("boss")
    laptop, _ = external("laptop", boss), create_workspace("parrot", boss)
    http = create_mcp_http_client({"Authorization": f"Bearer {tokens.issue(laptop.id)}"})

    def give_work_once_it_waits():
        reaches(laptop, "online")
        return submit(laptop, "count the sheep")

    def approve():
        approvals.decide(wait_until(Approval.objects.first).id, approved=True, decided_by="admin")

    async def session():
        transport = streamable_http_client(f"{platform.url}/workspaces/{laptop.id}/mcp", http_client=http)
        async with http, transport as streams, ClientSession(*streams[:2]) as client:

            async def call(name, **arguments):
                return (await client.call_tool(name, arguments)).content[0].text

            await client.initialize()
            assert "search_memory" in [tool.name for tool in (await client.list_tools()).tools]
            assert await call("delegate_task", workspace="parrot", task="hello") == "hello"
            decision, _ = await asyncio.gather(call("request_approval", action="shear"), in_thread(approve))
            assert json.loads(decision)["status"] == "approved"
            inbox, delegation = await asyncio.gather(call("wait_for_message"), in_thread(give_work_once_it_waits))
            await call("reply_to_message", delegation_id=json.loads(inbox)[0]["delegation_id"], text="42")
            return delegation

    assert settled(asyncio.run(session())).result == "42"
    assert Delegation.objects.count() == 2
