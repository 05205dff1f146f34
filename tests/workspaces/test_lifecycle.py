import pytest

from workspaces.agents import tokens
from workspaces.models import Event, Workspace
from workspaces.setup import configuration


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "config.yaml").write_text("name: Scribe\nruntime: echo\nmodel: openai:a\nshared_context: [plan.md]\n")
    (tmp_path / "plan.md").write_text("The plan.")
    return tmp_path


def test_a_created_workspace_can_be_read_and_listed_page_by_page(api):
    created = [api.post("/workspaces", {"name": name, "runtime": "echo"}) for name in "abc"]
    assert (created[0].status_code, created[0].json()["platform_url"]) == (201, "http://testserver")
    assert api.get(f"/workspaces/{created[0].json()['id']}").json()["status"] == "online"
    first = api.get("/workspaces?limit=2")
    second = api.get(first["Link"].partition(">")[0].removeprefix("<"))
    assert [row["name"] for row in first.json() + second.json()] == ["a", "b", "c"]
    assert "Link" not in second


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"name": ""}, "name"),
        ({"name": "two\nlines"}, "name"),
        ({"runtime": "cobol"}, "Unknown runtime 'cobol'"),
        ({"parent_id": "5e0f8a52-0000-4000-8000-000000000000"}, "parent_id"),
        ({"config_path": "/no/such/folder"}, "no such configuration folder"),
        ({"runtime_config": {"max_steps": 0}}, "max_steps"),
        ({"secrets": {"NOT A KEY": "value"}}, "NOT A KEY"),
        ({"url": "remote://x"}, "Only an external"),
    ],
)
def test_a_bad_workspace_is_refused_and_leaves_nothing(api, fields, cause):
    answer = api.post("/workspaces", {"name": "a", "runtime": "echo", **fields})
    assert answer.status_code == 400
    assert cause in answer.json()["error"]
    assert not Workspace.objects.exists()


def test_fields_win_over_the_folder_until_they_are_set_to_null(api, folder):
    created = api.post("/workspaces", {"config_path": folder, "model": "openai:b"}).json()
    assert (created["name"], created["runtime"], created["model"]) == ("Scribe", "echo", "openai:b")
    updated = api.patch(f"/workspaces/{created['id']}", {"model": None}).json()["workspace"]
    assert (updated["model"], updated["revision"]) == ("openai:a", 2)


def test_only_a_change_of_spec_replaces_runners(api, workspace):
    api.patch(f"/workspaces/{workspace.id}", {"name": workspace.name, "max_concurrent_tasks": 4})
    assert (configuration.reload(workspace.id).revision, Workspace.objects.get().max_concurrent_tasks) == (1, 4)


def test_a_refused_patch_changes_nothing(api, cast):
    before = api.get(f"/workspaces/{cast.bob.id}").json()
    for fault in ({"runtime": "cobol"}, {"runtime": "external"}):
        assert api.patch(f"/workspaces/{cast.bob.id}", {"parent_id": None, **fault}).status_code == 400
    assert api.get(f"/workspaces/{cast.bob.id}").json() == before


def test_restart_reads_the_folder_again_but_survives_a_broken_one(api, make_workspace, folder):
    path = f"/workspaces/{make_workspace(config_path=folder).id}"
    for text in ("runtime: echo\nmodel: openai:new\n", "model: [unclosed"):
        (folder / "config.yaml").write_text(text)
        assert api.post(f"{path}/restart").status_code == 200
        assert api.get(path).json()["model"] == "openai:new"
    assert "not valid YAML" in api.get(path).json()["warnings"][0]


@pytest.mark.parametrize(("config", "seconds"), [({}, 1800), ({"native_session_ceiling_seconds": 0}, 0)])
def test_the_ceiling_is_the_adapters_unless_configured(make_workspace, config, seconds):
    assert make_workspace(runtime="builtin", runtime_config=config).ceiling_seconds == seconds


def test_a_runtime_that_cannot_resume_has_no_ceiling(make_workspace):
    config = {"command": "cat", "native_session_ceiling_seconds": 5}
    assert make_workspace(runtime="command", runtime_config=config).ceiling_seconds == 0


def test_a_workspace_may_rename_itself_and_change_nothing_else(api_as, cast):
    alice, path = api_as(cast.alice), f"/workspaces/{cast.alice.id}"
    assert alice.patch(path, {"name": "Alice"}).json()["workspace"]["name"] == "Alice"
    reserved = {"parent_id": None, "runtime": "command", "model": "a:b", "system_prompt": "a", "config_path": "/"}
    reserved |= {"runtime_config": {}, "secrets": {}, "max_concurrent_tasks": 9, "budget_limit": 9}
    for name, value in reserved.items():
        assert alice.patch(path, {name: value}).json() == {"error": f"Changing {name} needs the admin token."}
    secret = {"key": "A", "value": "b"}
    attempts = [alice.post(f"{path}/secrets", secret), alice.put(f"{path}/secrets", secret), alice.delete(path)]
    attempts += [
        alice.delete(f"{path}/secrets/A"),
        alice.delete(f"{path}/secrets/values"),
        alice.post(f"{path}/resume"),
    ]
    assert {answer.status_code for answer in attempts} == {403}


def test_an_agent_sees_its_pause_in_its_state(api, api_as, cast):
    state = lambda: api_as(cast.intern).get(f"/workspaces/{cast.intern.id}/state").json()  # noqa: E731
    assert api.post(f"/workspaces/{cast.alice.id}/pause").json() == {"status": "paused", "paused_count": 2}
    assert state()["paused"]
    assert api.post(f"/workspaces/{cast.alice.id}/resume").json() == {"status": "online", "resumed_count": 2}
    assert not state()["paused"]


def test_deleting_a_parent_needs_confirmation(api, cast):
    refused = api.delete(f"/workspaces/{cast.alice.id}")
    assert (refused.status_code, refused.json()["children"]) == (409, [{"id": str(cast.intern.id), "name": "intern"}])
    assert api.delete(f"/workspaces/{cast.alice.id}?confirm=true").json() == {"status": "removed", "cascade_deleted": 1}
    assert [row["name"] for row in api.get("/workspaces").json()] == ["boss", "bob", "outsider"]


def test_a_deleted_workspaces_token_opens_nothing_but_learns_of_the_deletion(api, api_as, cast):
    intern, path = api_as(cast.intern), f"/workspaces/{cast.intern.id}"
    for query in ("confirm=true", "purge=true"):
        assert api.delete(f"/workspaces/{cast.alice.id}?{query}").status_code == 200
        state = intern.get(f"{path}/state")
        assert (state.status_code, state.json()["deleted"]) == (404, True)
        assert intern.get(f"{path}/secrets").status_code == 401
    assert not Workspace.objects.filter(pk=cast.intern.id).exists()
    assert not Event.objects.filter(workspace=cast.intern.id).exists()


def test_a_token_is_shown_once_and_works_until_revoked(api, stranger, workspace):
    path = f"/workspaces/{workspace.id}"
    text = api.post(f"{path}/tokens").json()["auth_token"]
    headers = {"Authorization": f"Bearer {text}"}
    [listed] = stranger.get(f"{path}/tokens", headers=headers).json()["tokens"]
    assert (len(text), listed["prefix"], bool(listed["last_used_at"])) == (43, text[:8], True)
    assert text not in str(workspace.tokens.values().get())
    assert api.delete(f"{path}/tokens/{listed['id']}").json() == {"status": "revoked"}
    assert stranger.get(f"{path}/state", headers=headers).status_code == 401


def test_live_tokens_are_limited(api, workspace, monkeypatch):
    monkeypatch.setattr(tokens, "MAX_LIVE", 1)
    assert [api.post(f"/workspaces/{workspace.id}/tokens").status_code for _ in range(2)] == [201, 429]


def test_shared_context_goes_down_the_tree_only(api_as, make_workspace, cast, folder):
    scribe = make_workspace(parent=cast.boss, config_path=folder)
    path = f"/workspaces/{scribe.id}/shared-context"
    assert api_as(make_workspace(parent=scribe)).get(path).json() == [{"path": "plan.md", "content": "The plan."}]
    assert api_as(cast.bob).get(path).status_code == 403
