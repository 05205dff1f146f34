import json
import os
import pty
import subprocess
import sys

import pytest

from molecule_runtime.config import load_spec
from tests.harness.deploying import deploy  # noqa: F401
from tests.harness.folders import write
from workspaces.models import Workspace
from workspaces.setup import secrets


def project(*graphs, env=".env"):
    manifest = {"dependencies": ["."], "graphs": {graph: f"./graphs.py:{graph}" for graph in graphs}, "env": env}
    return {"langgraph.json": json.dumps(manifest), "graphs.py": "raise SystemExit('It was run.')"}


@pytest.fixture
def run_import(api, tmp_path):
    def run_import(files, **body):
        return api.post("/org/import", {"dir": write(tmp_path / "agent", files), **body}).json()

    return run_import


def ids(answer):
    return {workspace["name"]: workspace["id"] for workspace in answer["workspaces"]}


def test_each_graph_is_a_workspace_that_later_imports_and_deploys_find_again(run_import, deploy, api):  # noqa: F811
    [(name, first)] = ids(run_import(project("write"))).items()
    api.patch(f"/workspaces/{first}", {"runtime_config": {"timeout": 5}})

    both = ids(run_import(project("write", "check")))
    deployed = deploy.finish(deploy.begin(files=project("write", "check"), secrets={"KEY": "heron-1"}))

    assert (name, both["write"], ids(deployed)) == ("agent", first, both)
    specs = {workspace.name: workspace.agent_spec.runtime_config for workspace in Workspace.objects.all()}
    assert {name: (config.entrypoint, config.timeout) for name, config in specs.items()} == {
        "write": ("graphs.py:write", 5),
        "check": ("graphs.py:check", 0),
    }
    assert [secrets.values(each) for each in both.values()] == [{"KEY": "heron-1"}] * 2
    assert ids(run_import({})) == both


def test_a_project_with_several_graphs_must_be_told_which_where_it_is_one_workspace(api, tmp_path):
    body = {"name": "a", "config_path": str(write(tmp_path, project("write", "check")))}

    assert "it has write, check" in api.post("/workspaces", body).json()["error"]
    assert api.post("/workspaces", body | {"graph": "check"}).status_code == 201


@pytest.mark.parametrize(
    ("config", "model", "warnings"),
    [("model: openai:small", "openai:small", 0), ("model: {name: small}", "", 1), ("model: a\nchunk_size: 5", "", 1)],
)
def test_a_config_yaml_that_is_the_projects_own_is_left_to_it(tmp_path, config, model, warnings):
    loaded = load_spec(write(tmp_path, project("write") | {"config.yaml": config}))

    assert (loaded.spec.runtime, loaded.spec.model, len(loaded.warnings)) == ("langgraph", model, warnings)


def test_a_model_that_is_given_with_an_import_stays_for_the_next(run_import):
    run_import(project("write"), model="openai:small")
    run_import({})

    assert Workspace.objects.get().agent_spec.model == "openai:small"


def test_a_projects_env_file_is_offered_and_not_read(run_import):
    answer = run_import(project("write", env="keys.txt") | {"keys.txt": "KEY=heron-1"})

    [made] = ids(answer).values()
    assert secrets.values(made) == {}
    assert "keys.txt was not read. To store its variables as secrets, add --env-file /" in answer["warnings"][0]
    assert run_import({}, secrets={"KEY": "heron-1"})["warnings"] == []
    assert secrets.values(made) == {"KEY": "heron-1"}


def test_the_variables_that_a_manifest_sets_become_secrets_with_a_word(run_import):
    answer = run_import(project("write", env={"REGION": "north"}))

    assert secrets.values(ids(answer)["agent"]) == {"REGION": "north"}
    assert answer["warnings"] == ["The project's own variables are stored as secrets: REGION."]


@pytest.mark.parametrize(("typed", "given"), [("y", {"KEY": "heron-1"}), ("", {})])
def test_a_person_at_a_terminal_is_asked_before_the_env_file_is_read(tmp_path, typed, given):
    write(tmp_path, project("write") | {".env": "KEY=heron-1"})
    code = "from pathlib import Path; from molecule.cli.env_files import plan_with_secrets as plan\n"
    code += f"print(plan(Path({str(tmp_path)!r}), None, may_ask=True)[1])"
    keyboard, terminal = pty.openpty()
    os.write(keyboard, f"{typed}\n".encode())

    done = subprocess.run([sys.executable, "-c", code], stdin=terminal, stderr=terminal, stdout=subprocess.PIPE)

    os.close(keyboard), os.close(terminal)
    assert done.stdout.decode().strip() == str(given)


def test_a_config_yaml_with_no_runtime_keeps_builtin_beside_a_script_and_says_so(run_import):
    script = {"main.py": "from pydantic_ai import Agent\nagent = Agent()"}

    run_import(script, model="openai:small")
    assert Workspace.objects.get().runtime == "pydantic-ai"
    answer = run_import({"config.yaml": "model: openai:large"}, model="openai:small")

    assert Workspace.objects.get().runtime == "builtin"
    assert "add `runtime: pydantic-ai`" in answer["warnings"][0]


def test_an_import_warns_of_a_model_that_the_project_overrides(run_import):
    crew = "from crewai import Agent, Crew\ncrew = Crew(agents=[Agent(role='a', llm='openai/large')])"

    [made] = run_import({"main.py": crew}, model="openai:small")["workspaces"]

    assert any("model" in warning and "main.py" in warning for warning in made["warnings"]), made["warnings"]
