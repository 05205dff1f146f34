"""500 turns in flight over 100 workspaces on one worker, the model taking 5 s; and the first turn of a cold workspace.

Targets: at most 2.2 GB of PSS with its runners, and 30 database connections in all; a first turn within 150 ms.
"""

import statistics
import time

import psutil

from benchmarks.base import STACK, report, wait_until
from benchmarks.base.running import UNFINISHED, platform
from benchmarks.course import Observer
from delegations import ledger
from delegations.models import Delegation
from molecule_runtime.scripted import Gate, Say, ScriptedModel
from workspaces.setup import lifecycle

WORKSPACES, EACH, MODEL_S, COLD = 100, 5, 5, 15
CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'"


def main() -> None:
    gate = Gate()
    scripts = {"slow": [Say("done", gate=gate, delay=MODEL_S)], "instant": [Say("done")]}
    with STACK.running(), platform(WORKSPACES * EACH) as worker, ScriptedModel(scripts=scripts, record=False) as model:
        observer = Observer(STACK.postgres.url, UNFINISHED)
        cold_ms = []
        for n in range(COLD):
            workspace = lifecycle.create(name=f"cold {n}", model="openai:instant", secrets=model.env)
            began = time.perf_counter()
            ledger.submit(workspace.id, "hello")
            observer.wait(every=0.002)
            cold_ms.append((time.perf_counter() - began) * 1000)

        fields = {"model": "openai:slow", "secrets": model.env, "max_concurrent_tasks": EACH}
        agents = [lifecycle.create(name=f"agent {n}", **fields) for n in range(WORKSPACES)]  # type: ignore[arg-type]
        began, connections = time.perf_counter(), []
        for agent in agents * EACH:
            ledger.submit(agent.id, "hello")

        def all_in_flight() -> bool:  # the gate holds the first until the last has reached the model
            connections.append(observer.ask(CONNECTIONS))
            return gate.arrived >= WORKSPACES * EACH

        wait_until(all_in_flight, 300, every=0.2)
        seconds_to_start = time.perf_counter() - began
        processes = [psutil.Process(worker.pid), *psutil.Process(worker.pid).children(recursive=True)]
        gigabytes = sum(process.memory_full_info().pss for process in processes) / 1e9
        gate.open()
        wait_until(lambda: all_in_flight() and not observer.ask(UNFINISHED), 300, every=0.2)
        assert not Delegation.objects.exclude(status="completed", turns=1).exists()

    figures = {
        "cold_first_turn_ms": round(statistics.median(cold_ms), 1),
        "in_flight": WORKSPACES * EACH,
        "seconds_until_all_in_flight": round(seconds_to_start, 1),
        "processes": len(processes),
        "pss_gb": round(gigabytes, 2),
        "most_connections": max(connections),
    }
    report("capacity", figures, met=gigabytes <= 2.2 and max(connections) <= 30 and statistics.median(cold_ms) <= 150)


if __name__ == "__main__":
    main()
