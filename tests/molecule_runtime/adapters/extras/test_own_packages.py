"""CrewAI in an environment of its own, from this machine's package index, on a worker that does not have it."""

import os
from pathlib import Path

import pytest

from molecule_runtime.adapters import registry
from molecule_runtime.runner.environments import index
from tests.harness.agents import endings, settled, submit, uses
from tests.harness.folders import write
from workspaces.setup import configuration

VERSION = '''
@tool
def version(name: str) -> str:
    """Notes the version of a package."""
    from importlib import metadata
    note(name, version=metadata.version(name))
    return "noted"
'''


@pytest.mark.timeout(900)
def test_crewai_runs_beside_builtin_on_one_worker(fleet, make_agent, effects, tmp_path):
    assert "crewai" not in registry.installed()
    fleet.worker(**index.variables(os.environ), MOLECULE_CACHE_DIR=tmp_path / "cache")
    crew, plain = (
        make_agent([uses("version", "openai"), "done"], tools=VERSION, runtime=runtime)
        for runtime in ("crewai", "builtin")
    )
    write(Path(crew.config_path), {"requirements.txt": "crewai"})
    assert not configuration.reload(crew.id).problems

    for delegation in [submit(crew), submit(plain)]:
        assert (settled(delegation, 840).result, endings(delegation)) == ("done", ["ok"]), delegation.error
    assert len({effect["version"] for effect in effects.all}) == 2
