import subprocess
import sys

import pytest

from molecule_runtime.adapters import registry
from molecule_runtime.agent.preflight import preflight
from molecule_runtime.kernel import Failure
from molecule_runtime.spec import AgentSpec, RuntimeConfig

SHOUT = """
from molecule_runtime.adapters import base

class Adapter(base.Adapter):
    async def run(self, run):
        return run.task.upper()

class Needy(Adapter):
    requires = ("a_framework_that_nobody_has",)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", sys.dont_write_bytecode)
    (tmp_path / "shout.py").write_text(SHOUT)
    yield tmp_path
    sys.modules.pop("shout", None)
    registry.known.cache_clear()


@pytest.fixture
def package(folder):
    info = folder / "shouting-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: shouting\nVersion: 1.0\n")
    points = "shout = shout:Adapter\nneedy = shout:Needy\nbroken = gone:Adapter\necho = shout:Adapter"
    (info / "entry_points.txt").write_text(f"[molecule.adapters]\n{points}\n")
    sys.path.insert(0, str(folder))
    registry.known.cache_clear()


def test_a_package_adds_a_runtime_but_cannot_replace_ours(package):
    assert type(registry.load(AgentSpec(runtime="shout"))).__module__ == "shout"
    assert type(registry.load(AgentSpec(runtime="echo"))).__name__ == "EchoAdapter"


def test_only_runtimes_that_can_run_here_count_as_installed(package):
    assert {"echo", "shout", "needy", "broken"} & set(registry.installed()) == {"echo", "shout"}
    assert registry.install_command("needy") == "pip install 'shouting[needy]'"
    assert "No module named 'gone'" in preflight(AgentSpec(runtime="broken"), {})[0]


def test_an_adapter_module_decides_what_runs(folder):
    spec = AgentSpec(config_path=str(folder), runtime_config=RuntimeConfig(adapter_module="shout"))
    assert type(registry.load(spec)).__module__ == "shout"
    assert registry.capabilities(spec).ceiling_seconds == 0


def test_the_environment_can_name_the_adapter_module(folder, monkeypatch):
    monkeypatch.setenv("ADAPTER_MODULE", "shout")
    spec = AgentSpec(config_path=str(folder))
    assert type(registry.load(spec)).__module__ == "shout"
    assert preflight(spec, {"ADAPTER_MODULE": "shout"}) == []


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("class Other: ...", "must define a class named Adapter"),
        ("from molecule_runtime.adapters.base import Adapter", "must define a class named Adapter"),
    ],
)
def test_a_bad_adapter_module_is_refused_with_the_cause(folder, source, cause):
    (folder / "shout.py").write_text(source)
    with pytest.raises(Failure, match=cause):
        registry.load(AgentSpec(config_path=str(folder), runtime_config=RuntimeConfig(adapter_module="shout")))


def test_reading_the_adapters_imports_no_framework_and_no_model_client():
    code = "import sys, molecule_runtime.adapters.registry as r; r.installed(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"a2a", "anthropic", "autogen_core", "crewai", "langchain_core", "langgraph", "openai"} & set(loaded)
