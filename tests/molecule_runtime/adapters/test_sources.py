import importlib
import os
import sys
import time
from types import SimpleNamespace

import pytest

from molecule_runtime.adapters.frameworks.adapter import FrameworkAdapter
from molecule_runtime.adapters.python.adapter import PythonAdapter
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Reason
from molecule_runtime.spec import AgentSpec, RuntimeConfig
from tests.molecule_runtime.kit import Work


class Framework(FrameworkAdapter):
    @classmethod
    def _import_driver(cls):
        async def answer(steps, entrypoint):
            return entrypoint.load()()

        return SimpleNamespace(answer=answer)


@pytest.fixture
def turn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(adapter, code):
        (tmp_path / "edited.py").write_text(code)
        importlib.invalidate_caches()
        spec = AgentSpec(config_path=str(tmp_path), runtime_config=RuntimeConfig(entrypoint="edited:main"))
        agent = Agent(spec, adapter=adapter(spec))
        return lambda: Work(agent).run()

    yield of
    sys.modules.pop("edited", None)


@pytest.mark.parametrize("adapter", [PythonAdapter, Framework])
def test_an_edit_replaces_the_runner(turn, adapter, tmp_path):
    run = turn(adapter, "def main(): return 'old'")
    assert [run().reason, run().reason] == [Reason.OK] * 2

    os.utime(tmp_path / "edited.py", (time.time() + 1,) * 2)

    assert run().reason is Reason.RESTART


def test_so_does_one_during_the_turn_that_imported_the_module(turn):
    run = turn(Framework, "import os, time\ndef main(): return str(os.utime(__file__, ns=(time.time_ns(),) * 2))")

    assert [run().reason, run().reason] == [Reason.OK, Reason.RESTART]


def test_an_import_that_was_guessed_is_shown_the_right_spelling(turn):
    ending = turn(PythonAdapter, "from molecule_runtime import call_model")()

    assert (ending.reason, "model.ask(" in ending.detail) == (Reason.MENDABLE, True)
