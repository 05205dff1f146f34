"""The clean process that a runtime's runners are forked from, and that kills them. It never sees a secret.

python -m molecule_runtime.runner.template RUNTIME SOCKET_FD
"""

import gc
import json
import logging
import os
import selectors
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

import psutil

from molecule_runtime.adapters import registry
from molecule_runtime.runner import frames, homes, interpreter, process_tree, serving
from molecule_runtime.runner.isolation.confining import confine
from molecule_runtime.runner.isolation.network.namespace import start_relay
from molecule_runtime.runner.isolation.policy import Policy

logger = logging.getLogger(__name__)


@dataclass
class Child:
    lifeline: socket.socket
    folder: str
    exit_code: int | None = None


class ForkServer:
    def __init__(self, worker: socket.socket, folder: str, lock: int) -> None:
        self.worker, self.folder, self.lock = worker, folder, lock
        self.helpers: set[int] = set()  # relays and removers of folders, which end by themselves
        self.runners: dict[int, Child] = {}
        self.signals, self.signal_sink = socket.socketpair()
        self.selector = selectors.PollSelector()  # unlike epoll, its state is not shared with a fork

    def serve(self) -> None:
        self.signal_sink.setblocking(False)
        signal.set_wakeup_fd(self.signal_sink.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for source in (self.worker, self.signals):
            self.selector.register(source, selectors.EVENT_READ)
        self._remove(*homes.abandoned())
        while self.runners or self.helpers or self.worker.fileno() >= 0:
            suspended: dict[int, bool] = {}
            for key, _ in self.selector.select():
                if key.fileobj is self.worker:
                    self._accept_request()
                elif key.fileobj is self.signals:
                    self.signals.recv(4096)
                elif commands := _read(self.runners[key.data].lifeline):
                    if self.runners[key.data].exit_code is None:
                        suspended[key.data] = commands.endswith(frames.SUSPEND)
                else:
                    self.selector.unregister(key.fileobj)
                    self._kill(key.data)
            process_tree.signal_trees([pid for pid in suspended if suspended[pid]], signal.SIGSTOP)
            process_tree.signal_trees([pid for pid in suspended if not suspended[pid]], signal.SIGCONT)
            self._report_deaths()

    def _accept_request(self) -> None:
        request, fds, _, _ = socket.recv_fds(self.worker, 1, 4)
        if not request:
            self.selector.unregister(self.worker)
            self.worker.close()
        if len(fds) == 4:  # fewer arrive when this process has run out of descriptors
            self._fork(request == frames.FORK_WITH_RELAY, socket.socket(fileno=fds.pop(0)), *fds)
        for fd in fds:
            os.close(fd)

    def _fork(self, with_relay: bool, lifeline: socket.socket, control: int, log: int, terms: int) -> None:
        folder, pid = "", 0
        try:
            folder = homes.make_in(self.folder, self.lock)
            line, relay = socket.socketpair() if with_relay else (None, None)
            if (pid := os.fork()) == 0:
                if line:
                    line.close()
                self._become_runner(lifeline, control, log, terms, partial(confine, folder=folder, relay=relay))
            self.runners[pid] = Child(lifeline, folder)
            self.selector.register(lifeline, selectors.EVENT_READ, pid)
            if line and relay:  # forked here, so that the runner need not wait for it
                with relay:
                    self.helpers.add(start_relay(line, log))
        except OSError as error:  # the runners that there are can go on
            _report_failure(lifeline, str(error.strerror))
            if pid:
                self._kill(pid)
            else:
                lifeline.close()
                self._remove(*filter(None, [folder]))

    def _become_runner(
        self, lifeline: socket.socket, control: int, log: int, terms: int, isolate: Callable[[Policy], str]
    ) -> NoReturn:
        try:
            # Busy runners must not starve the worker that renews their leases. Linux shares the processor among
            # sessions first, so they get a process group each, but not a session.
            os.setpgid(0, 0)
            os.nice(5)
            process_tree.adopt_orphans()
            signal.set_wakeup_fd(-1)
            for signum in (signal.SIGCHLD, signal.SIGTERM, signal.SIGUSR1):
                signal.signal(signum, signal.SIG_DFL)
            lifelines = [child.lifeline for child in self.runners.values()]
            for inherited in (self.worker, self.signals, self.signal_sink, *lifelines):
                inherited.close()
            os.dup2(log, 1)
            os.dup2(log, 2)
            os.close(log)
            os.close(self.lock)
            os.set_inheritable(control, False)
            with os.fdopen(terms, "rb") as file:
                if not (sent := file.read()):
                    os._exit(1)
            policy, python = json.loads(sent)
            try:
                folder = isolate(Policy.load(policy))
                homes.move_into(folder)
            except OSError as error:
                _report_failure(lifeline, f"it could not be isolated: {error}")
                raise
            lifeline.close()
            process_tree.die_with_parent()  # only now, since a change of privileges undoes it
            workdirs = Path(folder, "work")
            if python != sys.executable:
                interpreter.take_up(python, control, workdirs)
            serving.main(socket.socket(fileno=control), workdirs)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def _kill(self, pid: int) -> None:
        if self.runners[pid].exit_code is None:  # not reaped, so the id is still its own
            os.kill(pid, signal.SIGKILL)
            process_tree.kill_group(pid)

    def _report_deaths(self) -> None:
        """Tell the worker how each dead runner ended, once nothing that it started is alive."""
        for pid, exit_code in process_tree.reap().items():
            self.helpers.discard(pid)
            if pid in self.runners:
                self.runners[pid].exit_code = exit_code
                process_tree.kill_group(pid)
        dead = [pid for pid, child in self.runners.items() if child.exit_code is not None]
        if not dead or self._kill_orphans():
            return
        for pid in dead:
            child = self.runners.pop(pid)
            with suppress(KeyError):
                self.selector.unregister(child.lifeline)
            with suppress(OSError), child.lifeline:
                child.lifeline.send(str(child.exit_code).encode())
            self._remove(child.folder)

    def _remove(self, *folders: str) -> None:
        with suppress(OSError):  # then they go with this template's own folder
            if remover := homes.remove(*folders):
                self.helpers.add(remover)

    def _kill_orphans(self) -> bool:
        """Kill what dead runners left, and say if there was any. A live runner adopts its own orphans."""
        killed = False
        for child in psutil.Process().children():
            if child.pid not in self.runners and child.pid not in self.helpers:
                with suppress(psutil.Error):
                    child.kill()  # its death wakes us, and hands us its children
                    killed = True
        return killed


def _read(lifeline: socket.socket) -> bytes:
    """Read from a lifeline, which gives nothing once the worker has closed it."""
    with suppress(OSError):
        return lifeline.recv(4096)
    return b""


def _report_failure(lifeline: socket.socket, why: str) -> None:
    with suppress(OSError):
        lifeline.send(frames.FAILED + f"{why}\n".encode(errors="replace"))


def _exit_while_loading(folder: str) -> None:
    """Leave with the worker. `SystemExit` would be swallowed if the signal came within a callback of the importer."""
    with suppress(OSError):
        homes.remove(folder)
    os._exit(0)


def main(runtime: str, fd: str) -> None:
    # A service manager signals every process at once; the worker must get to stop its turns first.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    process_tree.adopt_orphans()
    with homes.held() as (folder, lock):
        signal.signal(signal.SIGUSR1, lambda *_: _exit_while_loading(folder))
        os.environ["HOME"] = folder
        os.chdir(folder)
        gc.disable()  # imports make little garbage, and looking for it takes a third of their time
        try:
            if runtime in registry.known():
                registry.adapter_for(runtime).preload()
        except Exception:
            logger.exception("The runtime %s could not be loaded ahead; its turns will say why.", runtime)
        signal.signal(signal.SIGUSR1, lambda *_: None)  # from here on there may be runners to kill first
        gc.freeze()  # a collection would write to every object, and so copy every page that the runners share
        gc.enable()
        ForkServer(socket.socket(fileno=int(fd)), folder, lock).serve()


if __name__ == "__main__":
    main(*sys.argv[1:])
elif __name__ == "__mp_main__":  # in a process that a tool has started with `multiprocessing`
    sys.dont_write_bytecode = True  # it may import from the agent's folder, which is the user's
