"""From `kill -9` in the middle of a model call until the model is asked again, at default settings.

Targets: 2 s for a runner, and 15 s for a worker.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import psutil

from benchmarks.base import STACK, report, spread, wait_until
from benchmarks.base.running import platform
from delegations import ledger
from delegations.models import Turn
from molecule.stack import processes
from molecule_runtime.runner.process_tree import runner_name
from molecule_runtime.scripted import Gate, Say, ScriptedModel
from workspaces.setup import lifecycle

KILLS = 5


def runners_under(parent: psutil.Process) -> Iterator[psutil.Process]:
    for child in parent.children(recursive=True):
        with suppress(psutil.NoSuchProcess):  # it ended after it was listed
            if child.name() == runner_name("victim"):
                yield child


def runner_in(worker: psutil.Process) -> psutil.Process:
    [runner] = runners_under(worker)
    return runner


def seconds_to_resume(victim_in: Callable[[psutil.Process], psutil.Process]) -> float:
    gate = Gate()
    with ScriptedModel([Say("done", gate=gate)]) as model:
        workspace = lifecycle.create(name="victim", model="openai:scripted", secrets=model.env)
        row, _ = ledger.submit(workspace.id, "hello")
        wait_until(lambda: gate.arrived == 1)
        worker = psutil.Process(int(Turn.objects.get(delegation=row).worker.rpartition(":")[2]))
        victim_in(worker).kill()
        killed = time.perf_counter()
        wait_until(lambda: gate.arrived == 2, every=0.005)
        seconds = time.perf_counter() - killed
        gate.open()
        wait_until(lambda: workspace.delegations.filter(status="completed").exists())
    lifecycle.delete(workspace.id)
    wait_until(lambda: not list(runners_under(psutil.Process())))
    return seconds


def main() -> None:
    with STACK.running(), platform():
        runner = spread([seconds_to_resume(runner_in) for _ in range(KILLS)])
        for spare in [STACK.start(processes.Worker, processes.DEFAULT_CONCURRENCY) for _ in range(KILLS)]:
            spare.wait_ready()
        worker = spread([seconds_to_resume(lambda worker: worker) for _ in range(KILLS)])
    report("recovery", {"runner_s": runner, "worker_s": worker}, met=runner["max"] <= 2 and worker["max"] <= 15)


if __name__ == "__main__":
    main()
