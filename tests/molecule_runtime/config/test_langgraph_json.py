import json

import pytest

from molecule_runtime.config import ConfigError, Files, load_spec
from molecule_runtime.config.projects import read_project
from molecule_runtime.config.requirements import read_requirements
from tests.harness.folders import write

PLAIN = '{\n"graphs": {"agent": "./graph.py:graph"},\n"env": {"A": "é", "N": 1, "ON": true}\n}'


def project(folder, files=None, **manifest):
    manifest = {"graphs": {"agent": "./graph.py:graph"}} | manifest
    return write(folder, {"langgraph.json": json.dumps(manifest), "graph.py": "", **(files or {})})


@pytest.mark.parametrize(
    ("path", "files", "entrypoint", "root"),
    [
        ("./src/agent/graph.py:graph", ["src/agent/__init__.py", "src/agent/graph.py"], "agent.graph:graph", "src"),
        (".\\lib\\bot\\__init__.py:make", ["lib/bot/__init__.py"], "bot:make", "lib"),
        ("my-agents/01 first.py:app", ["my-agents/01 first.py"], "my-agents/01 first.py:app", "."),
        ("agent.graph:graph", [], "agent.graph:graph", "."),
    ],
)
def test_a_graph_is_named_by_its_file_or_its_module(tmp_path, path, files, entrypoint, root):
    graphs = {"agent": {"path": path, "description": "Helps."}}

    spec, warnings = load_spec(project(tmp_path, dict.fromkeys(files, ""), graphs=graphs, dependencies=["."]))
    assert (spec.runtime, spec.description, spec.runtime_config.entrypoint) == ("langgraph", "Helps.", entrypoint)
    assert (root in spec.runtime_config.python_path, warnings) == (True, [])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n}", ", // the last\n/* one */}").encode(),
    ],
)
def test_it_is_read_as_people_save_it(tmp_path, content):
    found = read_project(write(tmp_path, {"langgraph.json": content, "graph.py": ""}), Files())

    assert (list(found.agents), found.env) == (["agent"], {"A": "é", "N": "1", "ON": "true"})


def test_its_dependencies_are_folders_and_packages(tmp_path):
    files = {
        "requirements.txt": "of-root",
        "one/requirements.txt": "of-one",
        "one/__init__.py": "",
        "two/pyproject.toml": '[project]\nname = "two"\nversion = "2"\ndependencies = ["of-two"]\n'
        '[tool.setuptools.package-dir]\nrenamed = "code"',
        "two/src/module.py": "",
        "old/setup.py": "",
    }
    project(tmp_path, files, dependencies=["named>=1", ".", "./one", "./two/", "./old"], env="./conf/.env")

    lines = read_requirements(tmp_path, Files()).lines
    assert sorted(lines) == ["file://${PROJECT_ROOT}/old", "named>=1", "of-one", "of-root", "of-two"]
    spec = load_spec(tmp_path).spec
    assert (spec.runtime_config.python_path, spec.env_file) == ([".", "one", "two", "two/src", "old"], "conf/.env")
    assert spec.runtime_config.installed_as == {"versions": {"two": "2"}, "packages": {"renamed": "two/code"}}


def test_a_path_among_the_dependencies_is_not_taken_for_a_package(tmp_path):
    files = {"requirements.txt": "of-root", "more.txt": "of-more", "libs/one/requirements.txt": "of-one", "src/a": ""}
    project(tmp_path, files, dependencies=["requirements.txt", "./more.txt", "libs/one", "src", "named"])

    assert sorted(read_requirements(tmp_path, Files()).lines) == ["named", "of-more", "of-one", "of-root"]
    assert load_spec(tmp_path).spec.runtime_config.python_path == [".", "src", "libs/one"]


def test_what_cannot_be_honoured_is_warned_of(tmp_path):
    graphs = {"agent": "./graph.py:graph", "web": "./web.ts:graph"}
    keys = {"auth": {"path": "a.py:auth"}, "http": {"app": "a.py:app"}, "grahps": 1, "python_version": "2.7"}

    _, warnings = load_spec(project(tmp_path, graphs=graphs, dockerfile_lines=[], image_distro="wolfi", **keys))
    assert [warning.partition(": ")[2].split()[0] for warning in warnings] == [*keys, "The"]
    assert "JavaScript" in warnings[-1]


@pytest.mark.parametrize(
    ("manifest", "cause"),
    [
        ({"graphs": {}}, "graphs must be names with their paths"),
        ({"graphs": {"a": {"description": "no path"}}, "env": []}, "graphs must be.*env must be"),
        ({"graphs": {"a": "./graph.py", "b": "./gone.py:graph"}}, "(?s)a must be ./file.py:name.*gone.py.*not exist"),
        ({"graphs": {"a": "../graph.py:graph"}}, "outside the project's folder"),
        ({"graphs": {"a": "./src/graph.ts:graph"}}, "JavaScript cannot be run"),
        ({"dependencies": ["./gone"]}, "dependency ./gone does not exist"),
        ({"store": {"index": {"dims": 3}}}, "store.index.embed: Field required"),
    ],
)
def test_a_mistake_is_named(tmp_path, manifest, cause):
    with pytest.raises(ConfigError, match=cause):
        load_spec(project(tmp_path, **manifest))


def test_a_stored_spec_tells_a_given_max_steps_from_the_default(tmp_path):
    for given in ({}, {"max_steps": 50}):
        spec = load_spec(project(tmp_path), {"runtime_config": given}).spec
        stored = type(spec).model_validate(spec.model_dump(mode="json")).runtime_config
        assert (stored.max_steps, "max_steps" in stored.model_fields_set) == (50, bool(given))
