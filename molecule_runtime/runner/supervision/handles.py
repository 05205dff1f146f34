"""The worker's handles on a template process and on a runner process."""

import json
import logging
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property  # noqa: TID251 (neither of ours waits for anything)
from pathlib import Path
from typing import Protocol

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.base import Capabilities
from molecule_runtime.kernel.ending import Misdeployed, Stop
from molecule_runtime.runner import frames, process_tree
from molecule_runtime.runner.isolation.agents import Unconfinable, policy_for
from molecule_runtime.runner.supervision.channel import Channel
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker, to_mask

logger = logging.getLogger(__name__)

INHERITED = ("ADAPTER_MODULE", "LANG", "LC_ALL", "PYTHONPATH", "SSL_CERT_DIR", "SSL_CERT_FILE", "TZ")
START_S = 120
WEDGE_SETTLES_S = 0.5  # a flag that is cleared sooner leaves no trace
KILL_WAIT_S = 10  # a process in uninterruptible I/O can outlast SIGKILL, and must not hold a slot for ever
LOG_BYTES = 64 * 1024  # relayed at a time; what an agent prints beyond that is dropped


class CannotStart(Misdeployed):
    """This machine cannot start a runner. No agent code was loaded, so the work is not to blame."""

    def __init__(self, why: str) -> None:
        super().__init__(f"No runner can be started on this machine: {why}")


@contextmanager
def starting() -> Iterator[None]:
    """Raise `CannotStart` if the machine is out of processes, descriptors or disk, or cannot isolate the agent."""
    try:
        yield
    except OSError as error:
        raise CannotStart(error.strerror or str(error)) from error
    except Unconfinable as error:
        raise CannotStart(str(error)) from error


class Supervised(Protocol):
    def enforce(self) -> bool:
        """Enforce a turn's limits without blocking. Returns whether its runner must be suspended."""


@dataclass(frozen=True)
class Profile:
    """All that a runner is given of a workspace. Turns with the same `key` and `loads` may use the same runner."""

    key: str
    revision: int
    spec: AgentSpec
    secrets: dict[str, str]
    python: str = sys.executable  # that of the agent's own environment, if it has one

    @property
    def loads(self) -> tuple[int, str, str]:
        """What tells apart the runners of one key."""
        return self.revision, self.spec.config_path, self.python

    @cached_property
    def mask(self) -> Masker:
        return Masker(to_mask(self.secrets))

    @cached_property
    def capabilities(self) -> Capabilities:
        return registry.capabilities(self.spec)

    @property
    def resumes(self) -> bool:
        return self.capabilities.resume == "step"

    @cached_property
    def idle_timeout(self) -> float:
        return self.spec.runtime_config.idle_timeout_seconds or self.capabilities.idle_timeout_seconds


class Template:
    def __init__(self, runtime: str, predecessor: "Template | None" = None) -> None:
        # Since when none of this runtime's runners has started, if one has failed to.
        self.failing_since: float | None = predecessor.failing_since if predecessor else None
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
        env = {name: os.environ[name] for name in INHERITED if name in os.environ}
        self.requests, theirs = socket.socketpair()
        self.requests.settimeout(START_S)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "molecule_runtime.runner.template", runtime, str(theirs.fileno())],
                env={"LANG": "C.UTF-8", **env, "PATH": path, "PYTHONUNBUFFERED": "1"},
                cwd=Path(__file__).parents[3],  # where `-m` finds this very copy of the package
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def close(self) -> None:
        self.requests.close()
        self.process.send_signal(signal.SIGUSR1)  # one that is still loading would notice only when it has finished
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)


class Runner:
    def __init__(self, profile: Profile, template: Template, on_wedge: Callable[[Profile, str], None]) -> None:
        self.profile, self.template, self.on_wedge = profile, template, on_wedge
        self.log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self.lifeline, lifeline = socket.socketpair()
        ours, control = socket.socketpair()
        self.control = Channel(ours)
        self._runner_ends = (lifeline, control)
        self.last_output = ""
        self.spare_channels: list[Channel] = []
        self.supervised: set[Supervised] = set()
        self.pid = 0
        self.turns = 0
        self.served = 0
        self.growth = 0  # in bytes, since the end of its first turn, which loads what the agent needs
        self.alone = False
        self.workdir = ""  # the name of the one whose files it keeps
        self.reserved = False  # for that workdir, while it is idle
        self.started = self.suspended = self.killed = False
        self.retired = False  # takes no new turn, and is killed when its present ones have left
        self.kill_requests: set[object] = set()  # the turns that wait to kill it
        self.too_big: Stop | None = None  # says so, once it has passed its `memory_limit`
        self.wedge = self.reported_wedge = ""
        self.idle_since = self._requested_at = self._wedged_at = time.monotonic()
        self._first_size = 0
        self._relayed = 0
        self._held = ""
        self._log_lock = threading.Lock()
        self._lock = threading.Lock()  # or the monitor could use a descriptor that was just closed and reused

    def start(self) -> None:
        """Ask the template for it. Raises `CannotStart` if this machine cannot isolate it as it must be."""
        lifeline, control = self._runner_ends
        request = frames.FORK_WITH_RELAY if self.profile.spec.runtime_config.isolation == "strict" else frames.FORK
        try:
            with lifeline, control, starting():
                ours, terms = socket.socketpair()
                with ours:
                    handed = [lifeline.fileno(), control.fileno(), self.log.fileno(), terms.fileno()]
                    with terms, suppress(OSError):  # if the template is gone, the lifeline tells
                        socket.send_fds(self.template.requests, [request], handed)
                    # Written while the template forks. The runner waits for it, and exits if none comes.
                    policy = policy_for(self.profile.spec, self.profile.secrets, self.profile.python)
                    ours.settimeout(START_S)
                    with suppress(OSError):
                        ours.sendall(json.dumps([policy.dump(), self.profile.python]).encode())
        except BaseException:
            self.retired = True
            raise

    def note_failed_start(self, how: str, *, hung: bool) -> None:
        """Note that it ended before it had started. Raises `CannotStart` unless that may have been a single kill."""
        template, report = self.template, self._exit_report()
        if hung and not report:
            template.process.kill()
            with suppress(subprocess.TimeoutExpired):  # or the next turn could still take it for alive
                template.process.wait(5)
        if report.startswith(frames.FAILED):
            raise CannotStart(report[1:].decode(errors="replace").partition("\n")[0])
        since = template.failing_since = template.failing_since or time.monotonic()
        if since < self._requested_at:  # runners that were requested together fail together, which is one failure
            raise CannotStart(how)

    def open_channel(self) -> Channel:
        with suppress(IndexError):
            return self.spare_channels.pop()
        with starting():
            ours, theirs = socket.socketpair()
        with theirs, suppress(OSError):  # if the runner is gone, the channel ends at once
            socket.send_fds(self.control.socket, [b"C"], [theirs.fileno()])
        channel = Channel(ours)
        channel.send(key=self.profile.key, spec=self.profile.spec.model_dump(mode="json"), secrets=self.profile.secrets)
        return channel

    def read_control(self) -> None:
        """Read what the runner has said on its control socket: that it has started, or is wedged."""
        with self._lock, suppress(OSError, ValueError):
            for frame in self.control.receive():
                match frame:
                    case {"started": pid}:
                        self.pid, self.started, self.template.failing_since = pid, True, None
                    case {"wedge": str(reason)}:
                        self.wedge, self._wedged_at = self.profile.mask(reason), time.monotonic()

    def report_wedge(self) -> None:
        """Tell `on_wedge` of a flag that has stood for a moment, or of "" if that one has been cleared."""
        with self._lock:
            settled = not self.wedge or time.monotonic() - self._wedged_at >= WEDGE_SETTLES_S
            if self.wedge != self.reported_wedge and settled:
                self.retired, self.reported_wedge = True, self.wedge
                self.on_wedge(self.profile, self.wedge)

    def record_size(self, size: int) -> None:
        self._first_size = self._first_size or size
        self.growth = size - self._first_size

    def has_ended(self, within: float = 0) -> bool:
        poller = select.poll()
        poller.register(self.lifeline, select.POLLIN)
        return bool(poller.poll(within * 1000))

    def suspend(self, wanted: bool) -> None:
        """Have the template suspend it with all its descendants, or let them go on."""
        if wanted == self.suspended or self.killed:
            return
        with self._lock, suppress(OSError):
            self.lifeline.send(frames.SUSPEND if wanted else frames.RESUME, socket.MSG_DONTWAIT)
            self.suspended = wanted
        news = "is suspended until its lease is renewed" if wanted else "goes on"
        event = "runner.suspended" if wanted else "runner.resumed"
        logger.warning("A runner of %s %s.", self.profile.spec.name, news, extra={"event": event})

    def kill(self) -> None:
        """Have the template kill it with all its descendants. Returns at once."""
        with self._lock, suppress(OSError):
            if not self.killed:
                self.retired = self.killed = True
                self.lifeline.shutdown(socket.SHUT_WR)

    def kill_and_wait(self) -> str:
        """Kill it, wait until it and all its descendants have ended, and say how it did."""
        self.kill()
        report = self._exit_report(KILL_WAIT_S)
        self.read_control()
        self.relay_log()
        if not report:
            process_tree.kill_group(self.pid)
            with suppress(subprocess.TimeoutExpired):
                return f"lost its template process, which {_describe_exit(self.template.process.wait(1))}"
            return "lost its template process"
        return "was not started" if report.startswith(frames.FAILED) else _describe_exit(int(report))

    def relay_log(self) -> None:
        """Pass what the agent printed on to the worker's log, with its secrets masked."""
        with self._log_lock:
            size = os.fstat(self.log.fileno()).st_size
            if size <= self._relayed:
                return
            printed = os.pread(self.log.fileno(), min(size - self._relayed, LOG_BYTES), self._relayed)
            # A read may end inside a secret, so the tail that could be the start of one waits for the next read.
            text, held = self.profile.mask.split(self._held + printed.decode(errors="replace"))
            self._held = held if self._relayed + len(printed) == size else ""
            self._relayed = size
            if size > 16 * LOG_BYTES:
                self._relayed = self.log.truncate(0)
        if text := text.strip():
            self.last_output = text[-500:]
            logger.info("%s printed: %s", self.profile.spec.name, text, extra={"event": "runner.output"})

    def close(self) -> None:
        self.relay_log()
        if self.reported_wedge:  # its last turn may have cleared the flag on its way out
            self.read_control()
            self.report_wedge()
        with self._lock:
            self.killed = True
            self.log.close()
            for held in (self.lifeline, *(c.socket for c in (self.control, *self.spare_channels))):
                held.close()

    def _exit_report(self, within: float = 0) -> bytes:
        with suppress(OSError):
            return self.lifeline.recv(1024, socket.MSG_PEEK) if self.has_ended(within) else b""
        return b""


def _describe_exit(code: int) -> str:
    return f"exited with status {code}" if code >= 0 else f"was killed by signal {-code} ({signal.strsignal(-code)})"
