from contextlib import suppress

import psutil

from molecule.stack.processes import Worker
from molecule.stack.startup import Stack
from molecule_runtime.runner import process_tree


def kill_runner(stack: Stack, agent: str) -> int | None:
    """SIGKILL the newest runner of that agent, and return its process id.

    Only a grandchild of one of this stack's own workers (worker, template, runner) can be chosen, and psutil makes
    sure that the id has not passed to another process since. Where runners have no names, the newest is taken.
    """
    runners = []
    for worker in (child for child in stack.children if isinstance(child, Worker) and child.running):
        with suppress(psutil.Error):
            for template in psutil.Process(worker.pid).children():
                runners += [
                    (runner.create_time(), runner.pid, runner)
                    for runner in template.children()
                    if not psutil.LINUX or runner.name() == process_tree.runner_name(agent)
                ]
    with suppress(psutil.Error):
        if runners:
            _, pid, runner = max(runners)
            runner.kill()
            return pid
    return None
