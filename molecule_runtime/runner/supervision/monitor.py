"""The thread that enforces the limits of all of a pool's turns. It waits for no database, host or runner."""

import logging
import select
import threading
from collections.abc import Callable
from contextlib import suppress

from molecule_runtime.runner.supervision import memory
from molecule_runtime.runner.supervision.handles import Runner

logger = logging.getLogger(__name__)

EVERY_S = 0.1


def monitor(list_runners: Callable[[], list[Runner]], stopped: threading.Event) -> None:
    # Measuring a large process can take long.
    threading.Thread(target=memory.watch, args=[list_runners, stopped], name="memory", daemon=True).start()
    while not stopped.wait(EVERY_S):
        runners = list_runners()
        readable = _readable(runners)
        for runner in runners:
            try:
                _check(runner, runner in readable)
            except Exception:
                logger.exception("A runner could not be checked.", extra={"event": "runner.unchecked"})


def _readable(runners: list[Runner]) -> set[Runner]:
    """Find the runners with something to read on their control sockets, in one system call."""
    poller, by_fd = select.poll(), {runner.control.socket.fileno(): runner for runner in runners}
    for fd in by_fd:
        with suppress(ValueError):  # closed just now
            poller.register(fd, select.POLLIN)
    return {by_fd[fd] for fd, _ in poller.poll(0)}


def _check(runner: Runner, readable: bool) -> None:
    if readable:
        runner.read_control()
    runner.report_wedge()
    lapsed = [supervised.enforce() for supervised in runner.supervised.copy()]
    if runner.retired and not runner.turns:
        runner.kill()
    runner.suspend(any(lapsed))
