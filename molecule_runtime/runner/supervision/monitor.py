"""The thread that enforces the limits of all of a pool's turns. It waits for no database, host or runner."""

import logging
import select
import threading
from collections.abc import Callable
from contextlib import suppress

from molecule_runtime.runner.supervision.handles import Runner

logger = logging.getLogger(__name__)

EVERY_S = 0.1


class Monitor(threading.Thread):
    def __init__(self, runners: Callable[[], list[Runner]]) -> None:
        super().__init__(name="monitor", daemon=True)
        self.runners = runners
        self.dismissed = threading.Event()

    def run(self) -> None:
        while not self.dismissed.wait(EVERY_S):
            runners = self.runners()
            speaking = _speaking(runners)
            for runner in runners:
                try:
                    _check(runner, runner in speaking)
                except Exception:
                    logger.exception("A runner could not be checked.", extra={"event": "runner.unchecked"})


def _speaking(runners: list[Runner]) -> set[Runner]:
    """Those with something to read on their control sockets, found in one system call."""
    poller, by_fd = select.poll(), {runner.control.socket.fileno(): runner for runner in runners}
    for fd in by_fd:
        with suppress(ValueError):  # closed just now
            poller.register(fd, select.POLLIN)
    return {by_fd[fd] for fd, _ in poller.poll(0)}


def _check(runner: Runner, speaking: bool) -> None:
    if speaking:
        runner.listen()
    runner.report_wedge()
    lapsed = [supervised.enforce() for supervised in runner.supervised.copy()]
    if runner.doomed and not runner.turns:
        runner.kill()
    runner.suspend(any(lapsed))
