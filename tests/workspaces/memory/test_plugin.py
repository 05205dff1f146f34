import uuid

import pytest

from delegations import tools
from workspaces import memory
from workspaces.errors import NotFound
from workspaces.memory import maintenance
from workspaces.models import Memory

NEEDS = {"query": "fts", "embedding": "embedding", "expires_at": "ttl", "pin": "pin", "propagation": "propagation"}


@pytest.fixture
def plugin(serve, settings):
    """Refuses a field that it has not declared, and carelessly answers a search with all that it has."""
    namespaces = set()

    def answer(method, path, body):
        if undeclared := [name for name in body or () if name in NEEDS and NEEDS[name] not in server.capabilities]:
            return 400, {"code": "bad_request", "message": f"{undeclared} is not supported"}
        match method, *path.split("/")[2:]:
            case "GET", "health":
                return 200, {"status": "ok", "version": "1", "capabilities": server.capabilities}
            case "PUT", "namespaces", name if name.startswith(body["kind"]):
                namespaces.add(name)
                return 200, {"name": name}
            case "POST", "namespaces", name, "memories" if name in namespaces:
                server.kept[body["id"]] = body | {"namespace": name, "created_at": "2026-01-01T00:00:00Z"}
                return 201, {"id": body["id"], "namespace": name}
            case "POST", "search":
                return 200, {"memories": list(server.kept.values())}
            case "DELETE", "memories", key if key in server.kept:
                if server.kept[key]["namespace"] != body["requested_by_namespace"]:
                    return 403, {"code": "forbidden", "message": "Not yours."}
                del server.kept[key]
                return 204, None
        return 404, {"code": "not_found", "message": "Nothing here."}

    server = serve(answer)
    server.capabilities, server.kept = [], {}
    settings.MEMORY_PLUGIN_URL = server.url
    return server


def commit_with_everything(workspace):
    arguments = {"content": "car PASSWORD=hunter22", "pin": True, "expires_at": "2999-01-01T00:00:00Z"}
    return tools.call(tools.Caller(workspace.id), "commit_memory_v2", arguments)


def test_a_plugin_gets_all_that_it_declares(workspace, plugin, endpoint):
    plugin.capabilities = list(NEEDS.values())
    answer = commit_with_everything(workspace)
    kept = plugin.kept[answer["id"]]
    assert "ignored" not in answer
    assert kept.keys() >= {"pin", "expires_at", "embedding"}
    assert [row.content for row in memory.search(workspace.id, "automobile")] == ["car PASSWORD=[secret]"]
    assert (plugin.requests[-1]["query"], plugin.requests[-1]["embedding"]) == ("automobile", kept["embedding"])
    assert not Memory.objects.exists()


def test_a_plugin_that_declares_nothing_is_sent_nothing_more_and_can_still_be_searched(workspace, plugin, endpoint):
    assert commit_with_everything(workspace)["ignored"] == ["expires_at", "pin"]
    memory.commit(workspace.id, "green tea")
    assert [row.content for row in memory.search(workspace.id, "Tea?")] == ["green tea"]
    assert endpoint.requests == []


def test_rights_are_not_left_to_the_plugin(cast, plugin):
    own, _ = memory.commit(cast.alice.id, "own")
    team, _ = memory.commit(cast.alice.id, "team", "team")
    assert [row.content for row in memory.search(cast.bob.id)] == ["team"]
    with pytest.raises(NotFound):
        memory.forget(cast.bob.id, own.id)
    memory.forget(cast.bob.id, team.id)
    assert list(plugin.kept) == [str(own.id)]


def test_a_failing_plugin_is_a_502_and_the_call_can_be_repeated(workspace, plugin, api):
    path, key = f"/workspaces/{workspace.id}/v2/memories", uuid.uuid4()
    plugin.down = True
    assert [api.get(path).status_code, api.post(path, {"content": "x"}).status_code] == [502, 502]
    plugin.down = False
    for _ in range(2):
        memory.commit(workspace.id, "once", key=key)
    assert list(plugin.kept) == [str(key)]
    plugin.kept["odd"] = {"id": 5}
    assert "breaks its contract: memories.1.id" in api.get(path).json()["error"]


def test_initial_memories_and_missed_vectors_reach_the_plugin_later(workspace, plugin, endpoint):
    plugin.capabilities, endpoint.down = ["embedding"], True
    memory.seed({workspace.id: [("tea", "LOCAL")]})
    assert plugin.requests == []
    memory.commit(workspace.id, "car")
    plugin.down = True
    maintenance.maintain()
    plugin.down = endpoint.down = False
    maintenance.maintain()
    assert {kept["content"] for kept in plugin.kept.values() if "embedding" in kept} == {"tea", "car"}
    memory.seed({workspace.id: []})
    maintenance.maintain()
    assert [kept["content"] for kept in plugin.kept.values()] == ["car"]
    assert not Memory.objects.exists()
