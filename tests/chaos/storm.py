"""The platform's processes, and all that is done to them. Signals go only to these and their descendants."""

import signal
import time
from collections import Counter
from contextlib import suppress
from functools import partial
from random import Random

import psutil

from delegations.models import Turn
from tests.harness import alive, wait_until

SLOTS = 12
BETWEEN_FAULTS_S = 2
PAST_A_LEASE_S = (7, 9)  # a lease of 3 s is taken back within about 6.5 s


class Storm:
    def __init__(self, fleet, seed):
        self.fleet = fleet
        self.dice = Random(f"{seed} faults")
        self.injected = Counter()
        self.family = set()  # every descendant that was ever seen
        self.deaths = []  # that no fault explains
        self._ended_by_us = set()
        self._frozen = {}  # until when

        self.workers = [fleet.worker(SLOTS) for _ in range(3)]
        self.beats = [fleet.beat() for _ in range(2)]
        self.control = fleet.control()
        self.webs = [fleet.web() for _ in range(2)]
        for handle in fleet.handles:
            handle.wait_ready()

        self.faults = {
            "worker killed": lambda: self._end(self._busy_worker(), signal.SIGKILL),
            "worker terminated": lambda: self._end(self._busy_worker(), signal.SIGTERM),
            "worker frozen": lambda: self._freeze(psutil.Process(self._busy_worker().pid)),
            "runners killed": partial(self._to_runners, psutil.Process.kill),
            "runners frozen": partial(self._to_runners, self._freeze),
            "control worker killed": lambda: self._end(self.control, signal.SIGKILL),
            "beat killed": lambda: self._end(self.dice.choice(self.beats), signal.SIGKILL),
            "web process killed": lambda: self._end(self.dice.choice(self.webs), signal.SIGKILL),
            "Valkey flushed": fleet.flush_valkey,
            "Valkey restarted": lambda: self._outage(fleet.valkey_down()),
            "Postgres restarted": lambda: self._outage(fleet.postgres_down()),
            "Postgres crashed": lambda: self._outage(fleet.postgres_down(crash=True)),
        }

    def plan(self, rounds):
        """Each round has every fault once."""
        return [name for _ in range(rounds) for name in self.dice.sample(list(self.faults), len(self.faults))]

    def inject(self, name):
        self.pause(self.dice.uniform(0.1, 0.5))  # so that it strikes while new work is being accepted and begun
        self._remember_family()
        self.faults[name]()
        self.injected[name] += 1
        self.pause(BETWEEN_FAULTS_S)

    def pause(self, seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            self.tend()
            time.sleep(0.05)

    def tend(self):
        """Thaw and restart what is due, and say whether all is whole again."""
        for process in [process for process, until in self._frozen.items() if until < time.monotonic()]:
            del self._frozen[process]
            with suppress(psutil.NoSuchProcess):
                process.resume()
        for handle in self.fleet.handles:
            if not handle.running:
                if handle.pid not in self._ended_by_us:
                    self.deaths.append(f"{handle.name} exited with status {handle.wait()}: {handle.log[-500:]}")
                self._ended_by_us.discard(handle.pid)
                handle.restart()
        return not self._frozen and not self._ended_by_us

    def shut_down(self):
        """Ask every process to stop. Returns those, descendants included, that are there after half a minute."""
        self._remember_family()
        everyone = self.family | {psutil.Process(handle.pid) for handle in self.fleet.handles if handle.running}
        for handle in self.fleet.handles:
            handle.terminate()
        until = time.monotonic() + 30
        while (left := list(filter(alive, everyone))) and time.monotonic() < until:
            time.sleep(0.1)
        return left

    def _remember_family(self):
        for handle in self.fleet.handles:
            self.family.update(handle.descendants())

    def _busy_worker(self):
        turns = Counter(int(name.rpartition(":")[2]) for name in Turn.objects.open().values_list("worker", flat=True))
        spared = self._ended_by_us | {process.pid for process in self._frozen}
        return max(self.workers, key=lambda worker: (worker.pid not in spared, turns[worker.pid]))

    def _end(self, handle, signum):
        self._ended_by_us.add(handle.pid)
        handle.child.send(signum)

    def _freeze(self, process):
        process.suspend()
        self._frozen[process] = time.monotonic() + Random(self.injected.total()).uniform(*PAST_A_LEASE_S)

    def _to_runners(self, act):
        """To all those, busy or idle, of the worker that has most."""
        for runner in wait_until(self._most_runners, 120):
            with suppress(psutil.NoSuchProcess):
                act(runner)

    def _most_runners(self):
        """A worker's own children are the templates, from which its runners are forked."""
        self.tend()
        with suppress(psutil.NoSuchProcess):
            return max(([p for p in w.descendants() if p.ppid() != w.pid] for w in self.workers), key=len)

    def _outage(self, down):
        with down:
            self.pause(self.dice.uniform(0, 4))
