"""The faults that are done to the platform, and their order."""

import signal
import time
from collections import Counter
from contextlib import contextmanager, suppress
from functools import partial
from random import Random

import httpx
import psutil
import psycopg
from django.db import connection
from django.db.models import Q

from delegations.models import Delegation, Turn
from molecule_runtime.scripted import Fault

BETWEEN_FAULTS_S = 2
PAST_A_LEASE_S = (7, 9)  # a lease of 3 s is taken back within about 6.5 s
UNMENDED_S = 4  # how long a refused key or a bad deploy stays, once work has met it
SHORT_OUTAGE_S = 20  # a turn's own retries take under 10 s
LONG_OUTAGE_S = 130


class Storm:
    def __init__(self, stack, team, seed):
        self.stack, self.team, self.fleet = stack, team, stack.fleet
        self.dice = Random(f"{seed} faults")
        self.injected = Counter()
        self.once = {"long provider outage": partial(self._provider_down, LONG_OUTAGE_S)}
        self.each_round = {
            "worker killed": lambda: stack.end(stack.busiest_worker(), signal.SIGKILL),
            "worker terminated": lambda: stack.end(stack.busiest_worker(), signal.SIGTERM),
            "worker frozen": lambda: self._freeze(psutil.Process(stack.busiest_worker().pid)),
            "worker cut off from Postgres": lambda: stack.cut_off(stack.busiest_worker(), self._past_a_lease()),
            "runners killed": partial(self._to_runners, psutil.Process.kill),
            "runners frozen": partial(self._to_runners, self._freeze),
            "control worker killed": lambda: stack.end(stack.control, signal.SIGKILL),
            "beat killed": lambda: stack.end(self.dice.choice(stack.beats), signal.SIGKILL),
            "web process killed": lambda: stack.end(self.dice.choice(stack.webs), signal.SIGKILL),
            "whole stack killed": self._kill_everything,
            "Valkey flushed": self.fleet.flush_valkey,
            "Valkey restarted": lambda: self._outage(self.fleet.valkey_down()),
            "Postgres restarted": lambda: self._outage(self.fleet.postgres_down()),
            "Postgres crashed": lambda: self._outage(self.fleet.postgres_down(crash=True)),
            "Postgres read-only": lambda: self._outage(self._read_only(), PAST_A_LEASE_S),
            "Postgres connections frozen": self._freeze_connections,
            "provider outage": partial(self._provider_down, SHORT_OUTAGE_S),
            "key revoked": self._revoke_key,
            "bad deploy of one worker": lambda: self._bad_deploy([stack.busiest_worker()]),
            "bad deploy of all workers": lambda: self._bad_deploy(stack.workers),
        }

    def plan(self, rounds):
        """Each round has every fault once. A run of several rounds also has the long ones, in its middle."""
        plan = [name for _ in range(rounds) for name in self.dice.sample(list(self.each_round), len(self.each_round))]
        middle = len(plan) // 2
        return plan[:middle] + list(self.once if rounds > 1 else ()) + plan[middle:]

    def wait_for_work(self):
        """Returns how many turns are open, once agents are making steps and a fault can make no work look poisonous."""
        self.stack.pause(self.dice.uniform(0.1, 0.5))  # so that it strikes while new work is being accepted and begun
        answered = len(self.team.answered)
        self.stack.wait_until(lambda: len(self.team.answered) > answered, "an agent makes a step")
        # Three turns in a row that are cut short with no new step rightly make a row stuck.
        # Under steady work the model's own stalls strike new rows all the time, so only those of this moment count.
        cut_short = Delegation.objects.in_flight().filter(fruitless_turns__gt=0)
        struck = cut_short.filter(Q(pk__in=list(cut_short.values_list("id", flat=True))) | Q(fruitless_turns__gt=1))
        return self.stack.wait_until(
            lambda: not struck.exists() and Turn.objects.open().count(), "work that was cut short goes on"
        )

    def inject(self, name):
        self.stack.remember_family()
        (self.each_round | self.once)[name]()
        self.injected[name] += 1
        self.stack.pause(BETWEEN_FAULTS_S)

    def _past_a_lease(self):
        return Random(self.injected.total()).uniform(*PAST_A_LEASE_S)

    def _freeze(self, process):
        self.stack.freeze(process, self._past_a_lease())

    def _to_runners(self, act):
        for runner in self.stack.wait_until(self.stack.most_runners, "a worker has runners"):
            with suppress(psutil.NoSuchProcess):
                act(runner)

    def _outage(self, down, seconds=(0, 4)):
        with down:
            self.stack.pause(self.dice.uniform(*seconds))

    def _kill_everything(self):
        self.stack.kill_everything()
        with self.fleet.valkey_down(), self.fleet.postgres_down():
            time.sleep(self.dice.uniform(0, 4))

    @contextmanager
    def _read_only(self):
        """As after a failover to a demoted primary: a connection that is made meanwhile stays read-only for good."""
        with psycopg.connect(self.fleet.servers.postgres.url, autocommit=True) as admin:
            admin.execute("ALTER DATABASE postgres SET default_transaction_read_only = on")
            admin.execute("""
                SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()
            """)
            try:
                yield
            finally:
                admin.execute("ALTER DATABASE postgres RESET default_transaction_read_only")
                connection.close()
                connection.close_pool()

    def _freeze_connections(self):
        """All that are open. They are not thawed, so each process has to give them up and make new ones."""
        for proxy in self.stack.proxies.values():
            proxy.freeze_open()
        self.stack.pause(self._past_a_lease())
        self.stack.wait_until(self.stack.healthy, "/health is 200")

    def _provider_down(self, seconds):
        self.team.outage = Fault(self.dice.choice([429, 500, 503]))
        self._let_work_meet(lambda: self.team.turned_away, "the outage", seconds)
        self.team.outage = None

    def _revoke_key(self):
        model = self.team.model
        model.key = f"scripted-model-key-{self.injected.total()}"
        self._let_work_meet(lambda: len(model.refusals), "the revoked key", UNMENDED_S)
        self.stack.wait_until(lambda: self._set_key(model.key), "the API takes the new key")

    def _set_key(self, key):
        with suppress(httpx.TransportError):
            secret = {"key": "OPENAI_API_KEY", "value": key}
            return self.stack.webs[0].client.put("/settings/secrets", json=secret, timeout=15).is_success

    def _bad_deploy(self, workers):
        failed = self.team.failed_imports()
        self.stack.deploy(workers, self.stack.bad_path)
        self.stack.wait_until(lambda: self.team.failed_imports() > failed, "work meets the bad deploy")
        self.stack.pause(UNMENDED_S)
        self.stack.deploy(workers, self.stack.good_path)

    def _let_work_meet(self, count, fault, seconds):
        before = count()
        self.stack.wait_until(lambda: count() > before, f"work meets {fault}")
        self.stack.pause(seconds)
