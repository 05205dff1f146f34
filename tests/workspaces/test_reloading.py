import os
import shutil

import pytest

from molecule_runtime.config import load_spec
from molecule_runtime.runner.import_check import check_imports
from tests.harness.cast import create_workspace
from tests.harness.folders import skill, write
from workspaces.errors import Refused
from workspaces.setup import lifecycle, reloading, secrets

TOOLS = "skills/greet/scripts/tools.py"
FOLDER = {
    "config.yaml": "runtime: echo\nprompt_files: [prompt.md]\n",
    "prompt.md": "Be brief.",
    **skill("greet", "@tool\ndef greet(): return 'hello'"),
}


@pytest.fixture
def watcher(transactional_db, monkeypatch):
    monkeypatch.setattr(reloading, "SETTLE_S", 0)
    return reloading.Watcher()


@pytest.fixture
def agent(watcher, tmp_path):
    workspace = create_workspace(config_path=write(tmp_path, FOLDER))
    look(watcher)
    return workspace


@pytest.fixture
def edit(watcher, agent, tmp_path):
    def edit(files):
        write(tmp_path, files)
        look(watcher)
        agent.refresh_from_db()

    return edit


def look(watcher):
    return [job.result(60) for job in watcher.poll()]


def events(workspace, name):
    return list(workspace.events.filter(name=name))


def test_an_edit_becomes_the_spec_and_the_card(agent, edit):
    edit({"prompt.md": "Be kind.", "skills/wave/SKILL.md": "Wave."})

    assert (agent.agent_spec.system_prompt, agent.revision) == ("Be kind.", 2)
    [updated] = events(agent, "AGENT_CARD_UPDATED")
    assert [skill["id"] for skill in updated.payload["agent_card"]["skills"]] == ["greet", "wave"]


def test_a_pass_over_unchanged_folders_is_one_query_and_no_reading(watcher, agent, tmp_path, django_assert_num_queries):
    write(tmp_path, {"output.txt": "What an agent leaves beside its files."})

    with django_assert_num_queries(1):
        assert look(watcher) == []


def test_saving_the_same_text_replaces_no_runner(agent, edit):
    edit(FOLDER)

    assert agent.revision == 1


def test_an_edit_made_while_nothing_watched_is_found(agent, tmp_path):
    write(tmp_path, {"prompt.md": "Be kind."})

    look(reloading.Watcher())

    agent.refresh_from_db()
    assert agent.agent_spec.system_prompt == "Be kind."


@pytest.mark.parametrize(
    ("name", "content", "report"),
    [
        ("config.yaml", "runtime: echo\nphases: 3\n", "config.yaml:2: phases"),
        ("config.yaml", "runtime: echo\nprompt_files: [gone.md]\n", "config.yaml:2: The prompt file gone.md"),
        ("config.yaml", "runtime: ecco\n", "Unknown runtime 'ecco'"),
        (TOOLS, "a = 1\ndef greet(:\n", "tools.py:2: SyntaxError"),
        (TOOLS, "from molecule_runtime import tool\nimport nonesuch\n", "tools.py:2: ModuleNotFoundError"),
    ],
)
def test_a_broken_edit_keeps_the_last_good_version_until_it_is_mended(agent, edit, name, content, report):
    good = agent.spec

    edit({name: content})
    look(reloading.Watcher())

    assert (agent.spec, agent.revision, agent.status) == (good, 1, "online")
    assert report in agent.warnings[0]
    assert [report in event.reason for event in events(agent, "WORKSPACE_RELOAD_FAILED")] == [True]

    edit(FOLDER)

    assert agent.warnings == []


def test_neither_a_restart_nor_a_patch_lets_a_broken_script_in(agent, tmp_path):
    write(tmp_path, {TOOLS: "from molecule_runtime import tool; raise ValueError('no')"})

    assert lifecycle.restart(agent.id).spec == agent.spec
    with pytest.raises(Refused, match=r"tools\.py:1: ValueError: no"):
        lifecycle.update(agent.id, role="Greeter")


def test_a_folder_that_is_gone_for_a_while_is_reported_and_then_read_again(agent, edit, tmp_path):
    shutil.rmtree(tmp_path)
    edit({})
    assert "no such configuration folder" in agent.warnings[0]

    edit(FOLDER | {"prompt.md": "Back."})
    assert (agent.agent_spec.system_prompt, agent.warnings) == ("Back.", [])


def test_an_edit_that_needs_a_secret_goes_live_once_the_secret_is_set(agent, edit):
    edit({"config.yaml": "runtime: echo\nrole: New\nruntime_config: {required_env: [CRM_KEY]}"})
    assert (agent.role, agent.status, "CRM_KEY" in agent.warnings[0]) == ("", "online", True)

    secrets.store(agent.id, {"CRM_KEY": "dummy-key"})
    edit({})
    assert (agent.role, agent.warnings) == ("New", [])


def test_a_file_that_is_still_being_written_is_not_adopted(agent, edit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(reloading, "sleep", lambda _: write(tmp_path, {"prompt.md": "All of it."}))
        edit({"prompt.md": ""})
    assert agent.revision == 1

    edit({})
    assert agent.agent_spec.system_prompt == "All of it."


def test_a_trial_runs_elsewhere_with_the_workspaces_secrets_alone_and_hides_them(tmp_path):
    source = "import os\nraise ValueError(os.getpid(), os.environ['KEY'], 'ADMIN_TOKEN' in os.environ)"

    verdict = check_imports(load_spec(write(tmp_path, skill("a", source))).spec, {"KEY": "dummy-key"})

    assert verdict.endswith("'[secret]', False)")
    assert f"({os.getpid()}," not in verdict


@pytest.mark.parametrize(
    ("source", "verdict"),
    [("while True: pass", "tools.py:2: TimeoutError"), ("import os; os._exit(3)", "ended their process (status 3)")],
)
def test_a_script_that_hangs_or_exits_on_import_fails_its_trial(tmp_path, source, verdict):
    assert verdict in check_imports(load_spec(write(tmp_path, skill("a", source))).spec, {}, timeout=0.5)
