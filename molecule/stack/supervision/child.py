"""One foreground child process that never outlives its parent."""

import fcntl
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from molecule.stack import StackError

LAUNCHER = Path(__file__).with_name("launch.py")
POLL_S = 0.02
LOG_TAIL_LINES = 10
DJANGO_PREFIX = re.compile(r"^(CommandError|[\w.]*ImproperlyConfigured): ")
FATAL = re.compile(r"FATAL|(error|Error|ERROR|ImproperlyConfigured):")


class Child:
    """A child process. Start it on the main thread: Linux signals an orphan when the *thread* that started it ends."""

    stop_signal = signal.SIGTERM
    orphan_signal = signal.SIGKILL
    stop_timeout = 10.0

    def __init__(self, name: str, argv: Sequence[str | Path], env: Mapping[str, str], folder: Path) -> None:
        self.name = name
        self.argv = [str(word) for word in argv]
        self.env = dict(env)
        self.log_path = folder / "logs" / f"{name}.log"
        self.lock_path = folder / "run" / f"{name}.pid"
        self.unprivileged_folder: Path | None = None
        self.stdin: IO[bytes] | None = None
        self.pass_fds: tuple[int, ...] = ()
        self.process: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    @property
    def pid(self) -> int:
        if self.process is None:
            raise StackError(f"{self.name} has not been started.")
        return self.process.pid

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    @property
    def log(self) -> str:
        """What it has written since its last start."""
        with suppress(FileNotFoundError), self.log_path.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")
        return ""

    def empty_log(self) -> None:
        os.truncate(self.log_path, 0)
        self._log_start = 0

    def prepare(self) -> None:
        """Runs before each start, once no process of an earlier start is left."""

    def is_ready(self) -> bool:
        return True

    def start(self) -> None:
        for path in (self.log_path, self.lock_path):
            path.parent.mkdir(mode=0o700, exist_ok=True)
        with self._instance_lock() as lock, self.log_path.open("ab") as log:
            self.prepare()
            self._log_start = log.tell()
            terms = (os.getpid(), int(self.orphan_signal), self.unprivileged_folder or "")
            self.process = subprocess.Popen(
                [sys.executable, "-I", "-S", str(LAUNCHER), *map(str, terms), *self.argv],
                env=self.env,
                stdin=self.stdin or subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                pass_fds=(lock, *self.pass_fds),
                start_new_session=True,  # Ctrl-C goes to the parent alone, which stops its children in order
            )
            with suppress(OSError):  # the child runs, even if the disk is full; written in place, this needs no room
                os.pwrite(lock, str(self.pid).ljust(10).encode(), 0)

    def run(self, failure: str) -> None:
        """Run a child that does one job to its end, and raise if it fails."""
        try:
            self.start()
            if self.wait(timeout=None):
                raise self.failure(failure)
        finally:
            self.stop()

    def wait_ready(self, timeout: float = 120) -> None:
        deadline = time.monotonic() + timeout
        while not self.is_ready():
            if not self.running:
                raise self.failure("did not start")
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready after {timeout:g} s")
            time.sleep(POLL_S)

    def wait(self, timeout: float | None = 60) -> int | None:
        return self.process.wait(timeout) if self.process else None

    def send(self, signum: int) -> None:
        if self.process:
            self.process.send_signal(signum)

    def ask_to_stop(self) -> None:
        self.send(self.stop_signal)
        self.send(signal.SIGCONT)

    def kill(self) -> None:
        if self.running:
            os.killpg(self.pid, signal.SIGKILL)
            self.wait()

    def stop(self) -> None:
        stop_together([self])

    def failure(self, what: str) -> StackError:
        lines = [line.strip() for line in self.log.splitlines() if line.strip()][-LOG_TAIL_LINES:]
        fatal = [line for line in lines if FATAL.search(line)]
        cause = DJANGO_PREFIX.sub("", (fatal or lines or ["it wrote nothing"])[-1]).rstrip(".")
        return StackError(f"{self.name} {what}: {cause} (see {self.log_path}).")

    @contextmanager
    def _instance_lock(self) -> Iterator[int]:
        """Take a lock that the child and its forks inherit, so that it is free only when all of them are gone.

        A process id can be reused or linger as a zombie; this lock cannot. If it is taken, the holder is a leftover
        of a parent that was killed, and is ended first.
        """
        lock = os.open(self.lock_path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            if not any(self._end_lock_holder(lock, signum) for signum in (self.orphan_signal, signal.SIGKILL)):
                raise StackError(f"An earlier {self.name} still holds {self.lock_path} and cannot be stopped.")
            yield lock
        finally:
            os.close(lock)

    def _end_lock_holder(self, lock: int, signum: int) -> bool:
        deadline = time.monotonic() + self.stop_timeout
        if not try_lock(lock):
            with suppress(ValueError, ProcessLookupError, PermissionError):
                if (group := int(os.pread(lock, 32, 0))) > 1 and group != os.getpgrp():
                    os.killpg(group, signum)
        while not try_lock(lock):
            if time.monotonic() > deadline:
                return False
            time.sleep(POLL_S)
        return True


def stop_together(children: Sequence[Child]) -> None:
    """Stop these: ask, wait, kill. An interruption, such as a second Ctrl-C, cuts the wait short."""
    asked_at = time.monotonic()
    try:
        for child in children:
            child.ask_to_stop()
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(max(0, asked_at + child.stop_timeout - time.monotonic()))
    finally:
        for child in children:
            child.kill()


def try_lock(descriptor: int, *, shared: bool = False) -> bool:
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
