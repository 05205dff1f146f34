"""The platform's processes, kept running as a supervisor would. Signals go only to these and their descendants."""

import os
import signal
import time
from collections import Counter
from contextlib import suppress

import httpx
import psutil

from delegations.models import Turn
from tests.harness import alive, wait_until
from tests.harness.proxy import Proxy

SLOTS = 12
PATIENCE_S = 120


class Stack:
    """Each process reaches Postgres through a proxy of its own. The workers find `packages` on their import path."""

    def __init__(self, fleet, packages):
        self.fleet = fleet
        self.proxies = {}  # by process
        self.family = set()  # every descendant that was ever seen
        self.deaths = []  # that no fault explains
        self.good_path = os.pathsep.join([fleet.env["PYTHONPATH"], str(packages)])
        self.bad_path = fleet.env["PYTHONPATH"]
        self._ended_by_us = set()
        self._thaws = {}  # when each is due

        self.workers = [self._start(fleet.worker, SLOTS, PYTHONPATH=self.good_path) for _ in range(3)]
        self.beats = [self._start(fleet.beat) for _ in range(2)]
        self.control = self._start(fleet.control)
        self.webs = [self._start(fleet.web) for _ in range(2)]
        for handle in fleet.handles:
            handle.wait_ready()

    def tend(self):
        """Thaw and restart what is due, and say whether all is whole again."""
        for thaw in [thaw for thaw, due in self._thaws.items() if due < time.monotonic()]:
            del self._thaws[thaw]
            with suppress(psutil.NoSuchProcess):
                thaw()
        for handle in self.fleet.handles:
            if not handle.running:
                if handle.pid not in self._ended_by_us:
                    self.deaths.append(f"{handle.name} exited with status {handle.wait()}: {handle.log[-500:]}")
                self._ended_by_us.discard(handle.pid)
                handle.restart()
        return not self._thaws and not self._ended_by_us

    def pause(self, seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            self.tend()
            time.sleep(0.05)

    def wait_until(self, condition, what):
        """Tends the processes meanwhile. Raises TimeoutError."""
        until = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            if time.monotonic() > until:
                raise TimeoutError(f"waited {PATIENCE_S} s until {what}")
            self.pause(0.1)
        return value

    def healthy(self):
        try:
            return all(web.client.get("/health", timeout=15).is_success for web in self.webs)
        except httpx.TransportError:
            return False

    def busiest_worker(self):
        turns = Counter(int(name.rpartition(":")[2]) for name in Turn.objects.open().values_list("worker", flat=True))
        return max(self.workers, key=lambda worker: (self._unharmed(worker), turns[worker.pid]))

    def most_runners(self):
        """Those, busy or idle, of the worker that has most. Its own children are the templates that fork them."""
        with suppress(psutil.NoSuchProcess):
            return max(([p for p in w.descendants() if p.ppid() != w.pid] for w in self.workers), key=len)

    def end(self, handle, signum):
        self._ended_by_us.add(handle.pid)
        handle.child.send(signum)

    def freeze(self, process, seconds):
        process.suspend()
        self._thaws[process.resume] = time.monotonic() + seconds

    def cut_off(self, handle, seconds):
        self.proxies[handle].freeze_all()
        self._thaws[self.proxies[handle].thaw] = time.monotonic() + seconds

    def deploy(self, workers, import_path):
        """Returns once the new ones take work."""
        for worker in workers:
            worker.child.env["PYTHONPATH"] = import_path
            self.end(worker, signal.SIGTERM)
        self.wait_until(lambda: self.tend() and all(w.child.is_ready() for w in workers), "the new workers are ready")

    def kill_everything(self):
        """Both servers too. The caller starts those again, and `tend` the rest."""
        servers = [self.fleet.servers.postgres, self.fleet.servers.valkey]
        heads = [psutil.Process(child.pid) for child in (*self.fleet.handles, *servers) if child.running]
        self._ended_by_us.update(handle.pid for handle in self.fleet.handles if handle.running)
        _send(heads, signal.SIGSTOP)  # so that none can fork, or react to another's death
        everyone = [*heads, *(process for head in heads for process in head.children(recursive=True))]
        _send(everyone, signal.SIGSTOP)
        _send(everyone, signal.SIGKILL)
        wait_until(lambda: not any(map(alive, everyone)))

    def remember_family(self):
        for handle in self.fleet.handles:
            self.family.update(handle.descendants())

    def shut_down(self):
        """Ask every process to stop. Returns those, descendants included, that are there after half a minute."""
        self.remember_family()
        everyone = self.family | {psutil.Process(handle.pid) for handle in self.fleet.handles if handle.running}
        for handle in self.fleet.handles:
            handle.terminate()
        until = time.monotonic() + 30
        while (left := list(filter(alive, everyone))) and time.monotonic() < until:
            time.sleep(0.1)
        return left

    def close(self):
        for proxy in self.proxies.values():
            proxy.close()

    def _start(self, start, *arguments, **env):
        proxy = Proxy.to_postgres(self.fleet.servers.postgres)
        handle = start(*arguments, **proxy.env, **env)
        self.proxies[handle] = proxy
        return handle

    def _unharmed(self, worker):
        if not worker.running or worker.pid in self._ended_by_us or self.proxies[worker].thaw in self._thaws:
            return False
        return psutil.Process(worker.pid).status() != psutil.STATUS_STOPPED


def _send(processes, signum):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signum)
