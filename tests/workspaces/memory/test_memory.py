import hashlib
import uuid
from datetime import timedelta

import pytest
from django.db.models.functions import Now

from delegations import tools
from workspaces import memory
from workspaces.errors import Forbidden, NotFound, Refused
from workspaces.memory import maintenance
from workspaces.memory.stores import fulltext
from workspaces.models import Memory
from workspaces.setup import lifecycle, secrets
from workspaces.setup.limits import LONGEST_MEMORY


def call(workspace, tool, key=None, **arguments):
    return tools.call(tools.Caller(workspace.id, key=key or str(uuid.uuid4())), tool, arguments)


def recalled(workspace, text="", **filters):
    return [row.content for row in memory.search(workspace.id, text, **filters)]


def test_each_scope_reaches_whom_the_tree_says_also_after_a_move(cast):
    call(cast.alice, "commit_memory", content="own")
    team = call(cast.alice, "commit_memory", content="team", scope="team")
    call(cast.boss, "commit_memory", content="org", scope="GLOBAL")
    assert team["namespace"] == f"team:{cast.boss.id}"
    assert {name: set(recalled(workspace)) for name, workspace in vars(cast).items()} == {
        "alice": {"own", "team", "org"},
        "bob": {"team", "org"},
        "boss": {"team", "org"},
        "intern": {"org"},
        "outsider": set(),
    }

    lifecycle.update(cast.alice.id, parent_id=cast.outsider.id)

    assert recalled(cast.alice) == ["own"]
    assert recalled(cast.intern) == recalled(cast.alice, "team", namespaces=[team["namespace"]]) == []
    assert "team" in recalled(cast.bob)
    with pytest.raises(NotFound):
        call(cast.alice, "forget_memory", memory_id=team["id"])
    with pytest.raises(Forbidden, match="not one of this workspace's"):
        call(cast.alice, "commit_memory_v2", content="late", namespace=team["namespace"])


def test_only_the_root_changes_the_organisations_memory_which_is_marked_and_audited(cast):
    kept = call(cast.boss, "commit_memory", content="We ship on Tuesdays.", scope="GLOBAL")
    with pytest.raises(Forbidden, match="Only the root"):
        call(cast.alice, "commit_memory", content="We never ship.", scope="GLOBAL")
    with pytest.raises(NotFound):
        call(cast.alice, "forget_memory", memory_id=kept["id"])
    [found] = call(cast.alice, "search_memory", query="ship", namespace="org", namespaces=["team"])["memories"]
    assert found["content"] == f"[MEMORY id={kept['id']} scope=ORG ns=org:{cast.boss.id}]: We ship on Tuesdays."
    assert cast.boss.activity.get().data["sha256"] == hashlib.sha256(b"We ship on Tuesdays.").hexdigest()


def test_a_repeated_call_commits_once_and_forgets_without_complaint(workspace):
    first, again = (call(workspace, "commit_memory_v2", "one", content="once") for _ in range(2))
    assert first == again
    assert recalled(workspace) == ["once"]
    for _ in range(2):
        assert call(workspace, "forget_memory", "two", memory_id=first["id"]) == {"forgotten": True}
    call(workspace, "commit_memory_v2", "one", content="once")
    assert recalled(workspace) == []


def test_search_ranks_by_the_rarer_words_and_takes_any_text(workspace):
    texts = ["The customer likes tea.", "A customer called.", "The customer's invoices are due.", "Invoices: see Ann."]
    for text in [*texts, "客户喜欢绿茶", "Read example.com/it's\\here"]:
        memory.commit(workspace.id, text)
    assert recalled(workspace, "When is the invoice of our customer due?")[:2] == texts[2:]
    assert recalled(workspace, "绿茶") == ["客户喜欢绿茶"]
    assert recalled(workspace, "example.com/it's\\here") == ["Read example.com/it's\\here"]
    assert recalled(workspace, "zebra") == recalled(workspace, "' & | !(% \\") == []


def test_an_old_memory_is_found_behind_many_newer_ones_that_share_its_words(workspace, monkeypatch):
    monkeypatch.setattr(fulltext, "POOL", fulltext.POOL | {"foremost": 6, "each": 3, "common": 2})
    for text in ["deploy the server", "the zebra report", *["deploy soon", "server down"] * 5]:
        memory.commit(workspace.id, text)
    assert recalled(workspace, "deploy server")[0] == "deploy the server"
    assert recalled(workspace, "deploy a zebra")[0] == "the zebra report"


def test_a_pinned_memory_comes_first_and_an_expired_one_is_gone(workspace):
    memory.commit(workspace.id, "a long and pinned note about lunch", pin=True)
    memory.commit(workspace.id, "lunch", kind="summary")
    brief = call(workspace, "commit_memory_v2", content="lunch today", expires_at="2999-01-01T00:00:00")
    assert len(recalled(workspace)) == 3
    Memory.objects.filter(pk=brief["id"]).update(expires_at=Now() - timedelta(seconds=1))
    assert recalled(workspace) == recalled(workspace, "lunch") == ["a long and pinned note about lunch", "lunch"]
    assert recalled(workspace, "lunch", kinds=["summary"]) == ["lunch"]
    maintenance.maintain()
    assert Memory.objects.count() == 2
    with pytest.raises(Refused, match="has passed"):
        call(workspace, "commit_memory_v2", content="late", expires_at="2001-01-01T00:00:00Z")


def test_credentials_are_redacted_and_prose_is_not(workspace):
    secrets.store(workspace.id, {"DOOR": "open sesame"})
    tail = "A1b2" * 6
    hidden = {
        "say open sesame": "say [secret]",
        f"use sk-ant-{tail} or ghp_{tail}.": "use [secret] or [secret].",
        f"Authorization: Basic {tail}": "Authorization: Basic [secret]",
        "postgres://ann:p@ss@db/shop": "postgres://ann:[secret]@db/shop",
        'DB_PASSWORD=letmein {"api_key": "two words"}': 'DB_PASSWORD=[secret] {"api_key": [secret]}',
        "The password is hunter22": "The password is [secret]",
        f"-----BEGIN RSA PRIVATE KEY-----\n{tail}\n-----END RSA PRIVATE KEY-----\nok": "[secret]\nok",
    }
    prose = f"The token is rotated weekly; the secret: patience. See https://a.example:8080/@ann, task-{uuid.uuid4()}."
    for text, stored in (hidden | {prose: prose}).items():
        assert Memory.objects.get(pk=memory.commit(workspace.id, text)[0].id).content == stored


def test_the_routes_of_both_versions_share_one_memory(cast, api_as):
    alice, path = api_as(cast.alice), f"/workspaces/{cast.alice.id}"
    made = alice.post(f"{path}/memories", {"content": "tea\x00time", "scope": "TEAM", "namespace": "habits"})
    assert (made.status_code, made.json()["namespace"]) == (201, "habits")
    pinned = alice.post(f"{path}/v2/memories", {"content": "tea is green", "pin": True, "kind": "summary"}).json()
    assert alice.post(f"{path}/memories", {"content": "x", "scope": "GLOBAL"}).status_code == 403
    assert alice.post(f"{path}/memories", {"content": " ", "scope": "LOCAL"}).status_code == 400
    assert alice.post(f"{path}/v2/memories", {"content": "x" * (LONGEST_MEMORY + 1)}).status_code == 413

    [old] = alice.get(f"{path}/memories?q=tea&namespace=habits&limit=500").json()
    assert (old["workspace_id"], old["scope"], old["content"]) == (str(cast.alice.id), "TEAM", "tea\ufffdtime")
    assert [row["id"] for row in alice.get(f"{path}/memories?scope=LOCAL").json()] == [pinned["id"]]
    [new] = alice.get(f"{path}/v2/memories?q=tea&kind=summary").json()["memories"]
    assert (new["namespace"], new["source"], new["pin"]) == (f"workspace:{cast.alice.id}", "agent", True)
    spaces = alice.get(f"{path}/v2/namespaces").json()
    assert [space["label"] for space in spaces["readable"]] == ["Workspace: alice", "Team: boss", "Org: boss"]
    assert spaces["writable"] == spaces["readable"][:2]

    assert api_as(cast.bob).delete(f"/workspaces/{cast.bob.id}/v2/memories/{pinned['id']}").status_code == 404
    assert alice.delete(f"{path}/v2/memories/{pinned['id']}").json() == {"status": "deleted"}
    assert [alice.delete(f"{path}/memories/{old['id']}").status_code for _ in range(2)] == [200, 404]


def test_a_workspace_begins_with_its_initial_memories_and_a_purge_leaves_the_teams(cast, api):
    initial = [{"content": "mine"}, {"content": "ours", "scope": "TEAM"}]
    body = {"name": "new", "runtime": "echo", "parent_id": cast.boss.id, "initial_memories": initial}
    path = f"/workspaces/{api.post('/workspaces', body).json()['id']}"
    assert {row["content"] for row in api.get(f"{path}/memories").json()} == {"mine", "ours"}
    api.delete(f"{path}?purge=true")
    assert [row.content for row in Memory.objects.all()] == recalled(cast.bob) == ["ours"]


def test_importing_again_duplicates_no_memory_and_forgets_those_that_left_the_file(api):
    def imported(*own, **more):
        members = [{"name": "a", "initial_memories": list(own)}, {"name": "b"}]
        template = {
            "name": "Acme",
            "defaults": {"runtime": "echo", "initial_memories": [{"content": "shared", "scope": "GLOBAL"}]},
            "global_memories": ["everybody"],
            "workspaces": [{"name": "lead", "children": members}],
        }
        answer = api.post("/org/import", {"template": template, **more}).json()["workspaces"]
        assert not any(workspace["warnings"] for workspace in answer)
        return [workspace["action"] for workspace in answer], sorted(row.content for row in Memory.objects.unexpired())

    assert imported("old", check=True) == (["created"] * 3, [])
    assert imported("old") == (["created"] * 3, ["everybody", "old", "shared"])
    assert imported("old") == (["unchanged"] * 3, ["everybody", "old", "shared"])
    assert imported("new") == (["unchanged", "updated", "unchanged"], ["everybody", "new", "shared"])
    assert imported("old")[1] == ["everybody", "old", "shared"]
