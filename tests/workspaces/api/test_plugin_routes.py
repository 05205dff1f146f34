import io
import tarfile

import pytest

from tests.harness.folders import write

FILES = {"plugin.yaml": "name: style", "rules/a.md": "Be brief.", "skills/edit/SKILL.md": "Edit.", "setup.sh": "true"}


@pytest.fixture(autouse=True)
def style(tmp_path, monkeypatch):
    monkeypatch.setenv("PLUGINS_DIR", str(write(tmp_path / "shared", {"codex/plugin.yaml": "runtimes: [codex]"})))
    return write(tmp_path / "shared/style", FILES)


def test_an_external_agent_downloads_a_plugin_and_reports_it(make_workspace, api_as, style, tmp_path):
    (style / "setup.sh").chmod(0o755)
    (style / "link.txt").symlink_to(write(tmp_path, {"outside.txt": "Not the plugin's."}) / "outside.txt")
    agent = make_workspace(external=True)
    api, base = api_as(agent), f"/workspaces/{agent.id}/plugins"

    download = api.get(f"{base}/style/download", {"source": "local://style"})
    report = api.post(base, {"source": "local://style"})

    assert download["Content-Type"] == "application/gzip"
    with tarfile.open(fileobj=io.BytesIO(download.content), mode="r:gz") as tar:
        assert {entry.name: tar.extractfile(entry).read().decode() for entry in tar} == FILES
        assert tar.getmember("setup.sh").mode == 0o755
    assert report.json() == {"status": "installed", "plugin": "style", "source": "local://style"}
    assert agent.events.get(name="PLUGIN_INSTALLED").payload == {"plugin": "style"}


def test_an_operator_installs_and_uninstalls_for_a_managed_agent(workspace, api):
    base = f"/workspaces/{workspace.id}/plugins"

    assert api.post(base, {"source": "local://style"}).status_code == 200
    workspace.refresh_from_db()
    assert (workspace.agent_spec.system_prompt, workspace.revision) == ("Be brief.", 2)

    assert api.delete(f"{base}/style").json() == {"status": "uninstalled", "plugin": "style"}
    workspace.refresh_from_db()
    assert workspace.agent_spec.skills == []
    assert workspace.events.filter(name="AGENT_CARD_UPDATED").count() == 2
    assert api.delete(f"{base}/style").status_code == 404


def test_a_managed_agent_cannot_change_its_own_plugins(workspace, api_as):
    api, base = api_as(workspace), f"/workspaces/{workspace.id}/plugins"

    assert api.post(base, {"source": "local://style"}).status_code == 403
    assert api.delete(f"{base}/style").status_code == 403


@pytest.mark.parametrize(
    ("source", "status", "cause"),
    [
        ("github://owner/repo#main", 400, "only from local://"),
        ("local://codex", 400, "not for the runtime echo"),
        ("local://nonesuch", 404, "no plugin nonesuch"),
        ("local://..", 404, "no plugin .."),
    ],
)
def test_a_source_that_cannot_be_used_is_refused_by_name(workspace, api, source, status, cause):
    response = api.post(f"/workspaces/{workspace.id}/plugins", {"source": source})

    assert (response.status_code, cause in response.json()["error"]) == (status, True)
    workspace.refresh_from_db()
    assert "plugins" not in workspace.overrides


def test_a_plugin_over_the_file_limit_is_not_packed(workspace, api, settings):
    settings.MAX_FILE_BYTES = 1000

    assert api.get(f"/workspaces/{workspace.id}/plugins/style/download").status_code == 413
