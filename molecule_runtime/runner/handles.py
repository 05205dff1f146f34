"""The worker's hold on a template, on a runner, and on a channel to it."""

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
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property  # noqa: TID251 (neither of ours waits for anything)
from pathlib import Path
from typing import Any

import molecule_runtime
from molecule_runtime.adapters import registry
from molecule_runtime.runner import frames, lineage
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker

logger = logging.getLogger(__name__)

INHERITED = ("ADAPTER_MODULE", "LANG", "LC_ALL", "PYTHONPATH", "SSL_CERT_DIR", "SSL_CERT_FILE", "TZ")
BURIAL_S = 10  # a process in uninterruptible I/O can outlast SIGKILL, and must not hold a slot for ever
LOG_BYTES = 64 * 1024  # relayed at a time; what an agent prints beyond that is dropped


@dataclass(frozen=True)
class Profile:
    """All that a runner is given of a workspace. Turns with the same key and revision may use the same runner."""

    key: str
    revision: int
    spec: AgentSpec
    secrets: dict[str, str]

    @cached_property
    def mask(self) -> Masker:
        return Masker(self.secrets.values())

    @cached_property
    def idle_timeout(self) -> float:
        return self.spec.runtime_config.idle_timeout_seconds or registry.capabilities(self.spec).idle_timeout_seconds


class Template:
    def __init__(self, runtime: str) -> None:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
        env = {name: os.environ[name] for name in INHERITED if name in os.environ}
        self.orders, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "molecule_runtime.runner.template", runtime, str(theirs.fileno())],
                env={"LANG": "C.UTF-8", **env, "PATH": path, "PYTHONUNBUFFERED": "1"},
                cwd=Path(molecule_runtime.__file__).parents[1],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def close(self) -> None:
        self.orders.close()
        self.process.send_signal(signal.SIGUSR1)  # one that is still loading would notice only when it has finished
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)


class Channel:
    """Never blocks, because the runner at its other end may have stopped reading."""

    def __init__(self, ours: socket.socket) -> None:
        ours.setblocking(False)
        self.socket = ours
        self.ready = False
        self.unsent = bytearray()
        self._unread = bytearray()

    def send(self, **frame: Any) -> None:
        self.unsent += frames.encode(**frame)
        self.flush()

    def flush(self) -> None:
        try:
            del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self.unsent.clear()  # reading goes on to the end of what the runner sent, and then finds it gone

    def receive(self) -> list[dict[str, Any]]:
        if not (data := self.socket.recv(65536)) or len(self._unread) > frames.LONGEST:
            raise ConnectionResetError
        self._unread += data
        if b"\n" not in data:
            return []
        *lines, self._unread = self._unread.split(b"\n")
        return [json.loads(line) for line in lines]


class Runner:
    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.lifeline, lifeline = socket.socketpair()
        self.control, control = socket.socketpair()
        self.control.setblocking(False)
        self._theirs = (lifeline, control)
        self.log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self.last_words = ""
        self.spare_channels: list[Channel] = []
        self.pid = 0
        self.turns = 0
        self.alone = False
        self.doomed = False  # takes no new turn, and is killed when its present ones have left
        self.leaving: set[object] = set()  # the supervisors that wait to kill it
        self.idle_since = time.monotonic()
        self._relayed = 0
        self._held = ""
        self._log_lock = threading.Lock()

    def start(self, template: Template) -> None:
        lifeline, control = self._theirs
        with lifeline, control, suppress(OSError):  # if the template is gone, the lifeline tells
            socket.send_fds(template.orders, [b"F"], [lifeline.fileno(), control.fileno(), self.log.fileno()])

    def open_channel(self) -> Channel:
        with suppress(IndexError):
            return self.spare_channels.pop()
        ours, theirs = socket.socketpair()
        with theirs, suppress(OSError):  # if the runner is gone, the channel ends at once
            socket.send_fds(self.control, [b"C"], [theirs.fileno()])
        channel = Channel(ours)
        channel.send(key=self.profile.key, spec=self.profile.spec.model_dump(mode="json"), secrets=self.profile.secrets)
        return channel

    def gone(self, within: float = 0) -> bool:
        poller = select.poll()
        poller.register(self.lifeline, select.POLLIN)
        return bool(poller.poll(within * 1000))

    def kill(self) -> str:
        """Returns how it ended, once it and all its descendants have."""
        with suppress(OSError):
            self.lifeline.shutdown(socket.SHUT_WR)
        report = b""
        with suppress(OSError):
            report = self.lifeline.recv(16, socket.MSG_PEEK) if self.gone(BURIAL_S) else b""
        self.relay_log()
        if not report:
            lineage.kill_group(self.pid)
            return "lost its template process"
        code = int(report)
        return (
            f"exited with status {code}" if code >= 0 else f"was killed by signal {-code} ({signal.strsignal(-code)})"
        )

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
            self.last_words = text[-500:]
            logger.info("%s printed: %s", self.profile.spec.name, text, extra={"event": "runner.output"})

    def close(self) -> None:
        self.relay_log()
        self.log.close()
        for held in (self.lifeline, self.control, *(channel.socket for channel in self.spare_channels)):
            held.close()
