"""A project's own version of a framework gives way to the one that can be driven."""

import pytest

from molecule_runtime.runner.environments import providing

pytestmark = pytest.mark.slow
VERSIONS = "[load(name).VERSION for name in ('crewai', 'crewai_tools', 'fruit')]"
PROJECT = '[project]\nname = "crew"\nversion = "1"\ndependencies = ["crewai[tools]>=0.5,<1.0.0", "fruit==1"]\n'
LOCK = '[[package]]\nname = "crewai"\nversion = "0.5"\n'


@pytest.mark.parametrize(
    ("files", "needs", "versions"),
    [
        (
            {"pyproject.toml": PROJECT + "[tool.uv]\nprerelease = 'allow'", "uv.lock": LOCK},
            "fruit",
            "['2', '0.5', '1']",
        ),
        ({"requirements.txt": "crewai==0.5\ncrewai-tools==0.1\nfruit==1"}, "fruit>1", "['2', '0.5', '2']"),
    ],
)
def test_only_the_pins_that_do_not_fit_it_are_left_out(index, agent, start, monkeypatch, files, needs, versions):
    monkeypatch.setattr(providing, "_of_runtime", lambda spec: ["crewai>=2"])
    index.add("crewai", "0.5", "fruit")
    index.add("crewai", "2", needs)
    index.add("crewai_tools", "0.5", "crewai==0.5")
    host = start(agent(files=files), VERSIONS)

    assert host.ending().result == versions
    assert any("needs crewai>=2" in event.get("why", "") for event in host.events)


def test_an_old_graph_keeps_its_other_pins_and_runs_on_the_workers_python(index, agent, start, monkeypatch):
    monkeypatch.setattr(providing, "_of_runtime", lambda spec: ["langgraph>=2"])
    index.add("langgraph", "1")
    index.add("langgraph", "2", "fruit>1")
    index.add("nut", "1")
    index.add("nut", "2")
    project = "[project]\nname = 'g'\nversion = '1'\nrequires-python = '>=4'\n"
    project += "dependencies = ['langgraph==1', 'fruit==1', 'nut==1']"
    host = start(agent(files={"pyproject.toml": project}), "[load(n).VERSION for n in ('langgraph', 'fruit', 'nut')]")

    assert host.ending().result == "['2', '2', '1']"
    told = " ".join(event.get("why", "") for event in host.events)
    assert all(words in told for words in ("than langgraph==1", "than fruit==1", "asks for Python >=4"))


def test_a_version_that_never_existed_is_still_a_mistake(index, agent, start, monkeypatch):
    monkeypatch.setattr(providing, "_of_runtime", lambda spec: ["langgraph>=2"])
    index.add("langgraph", "2")

    assert "fruit==99" in start(agent(files={"requirements.txt": "fruit==99"}), "1").ending().detail
