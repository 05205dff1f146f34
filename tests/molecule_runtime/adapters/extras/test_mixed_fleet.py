"""The frameworks on the real platform, with CrewAI on a worker of its own."""

import os
import signal

from molecule.stack import processes
from molecule_runtime.adapters import registry
from molecule_runtime.scripted import Say, call
from tests.harness import wait_until
from tests.harness.agents import endings, settled, submit
from tests.harness.fleet import ROOT

RUNTIMES = ("langgraph", "deepagents", "autogen", "crewai")


def test_each_framework_runs_on_the_worker_that_has_it_and_outlives_a_kill(
    fleet, make_agent, effects, model, monkeypatch
):
    assert "crewai" not in registry.installed()
    plain, _, _ = fleet.worker(), fleet.control(), fleet.beat()
    work = {}
    for runtime in RUNTIMES:
        script = [*(Say(calls=[call(t, name=f"{runtime} {t}")], tokens=(10, 2)) for t in ("act", "hold")), "done"]
        work[runtime] = submit(make_agent(script, runtime, runtime=runtime), context_id="talk")
    unserved = work["crewai"].target
    wait_until(lambda: unserved.refresh_from_db() or "molecule-platform[crewai]" in unserved.status_reason, 90)

    monkeypatch.setattr(processes, "CELERY", [str(ROOT / ".venv-crewai/bin/python"), *processes.CELERY[1:]])
    crew = fleet.worker()

    for runtime, delegation in work.items():
        [held] = wait_until(lambda name=f"{runtime} hold": [e for e in effects.all if e["name"] == name], 120)
        worker = crew if runtime == "crewai" else plain
        assert held["pid"] in [process.pid for process in worker.descendants()]
        os.kill(held["pid"], signal.SIGKILL)
        assert (settled(delegation, 90).result, endings(delegation)) == ("done", ["crashed", "ok"])
        assert delegation.input_tokens > 20

        model.scripts[runtime] = lambda asked: f"{sum(m.role == 'tool' for m in asked.messages)} calls"
        assert settled(submit(delegation.target, "How many?", context_id="talk"), 90).result == "2 calls"
    assert sorted(effects.names) == sorted(f"{runtime} {tool}" for runtime in RUNTIMES for tool in ("act", "hold"))
