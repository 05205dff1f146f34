"""A project's own version of CrewAI gives way to the one that can be driven."""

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
    assert any("crewai>=2 is used" in event.get("why", "") for event in host.events)
