"""Keeps children alive, and their logs bounded."""

import shutil
import signal
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

from molecule.stack import StackError
from molecule.stack.supervision.child import Child

TICK_S = 0.1
FIRST_DELAY_S, LONGEST_DELAY_S = 0.5, 30.0
STEADY_AFTER_S = 20.0
MAX_LOG_BYTES = 20 * 1024**2


@dataclass
class Restarter:
    """Restarts a child that dies: at once at first, and twice as late each time if it keeps dying young."""

    child: Child
    report: Callable[[str], None]
    started_at: float
    delay: float = 0
    restart_at: float | None = None

    def check(self, now: float) -> None:
        if self.restart_at is None and not self.child.running:
            if now - self.started_at >= STEADY_AFTER_S:
                self.delay = 0
            self._back_off(now, _describe_exit(self.child))
        if self.restart_at is not None and now >= self.restart_at:
            self.restart_at, self.started_at = None, now
            try:
                self.child.start()
            except (StackError, OSError) as error:
                self._back_off(now, f"{self.child.name} cannot start: {str(error).rstrip('.')}.")

    def _back_off(self, now: float, cause: str) -> None:
        with suppress(OSError):  # our own output may go to a disk that is full
            self.report(f"{cause} Starting it again" + (f" in {self.delay:g} s." if self.delay else "."))
        self.restart_at = now + self.delay
        self.delay = min(max(2 * self.delay, FIRST_DELAY_S), LONGEST_DELAY_S)


def supervise(children: Iterable[Child], report: Callable[[str], None]) -> NoReturn:
    restarters = [Restarter(child, report, time.monotonic()) for child in children]
    while True:
        for restarter in restarters:
            restarter.check(time.monotonic())
            rotate_log(restarter.child)
        time.sleep(TICK_S)


def rotate_log(child: Child, limit: int = MAX_LOG_BYTES) -> None:
    """Rotate a log that is too large. It is copied and emptied in place, because the child keeps it open."""
    with suppress(OSError):  # a full disk or a deleted log must not end the supervision
        if child.log_path.stat().st_size > limit:
            try:
                shutil.copyfile(child.log_path, child.log_path.with_suffix(".log.1"))
            finally:
                child.empty_log()


def _describe_exit(child: Child) -> str:
    status = child.wait() or 0
    if status < 0:
        return f"{child.name} ended on signal {-status} ({signal.strsignal(-status)})."
    return str(child.failure(f"exited with status {status}")) if status else f"{child.name} exited."
