"""Steady work for a platform of either version, which each kind of process submits.

The web process takes a client's tasks, a worker the children of a manager, and the control worker a schedule's fires.
"""

import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx

from molecule_runtime.scripted import Gate, Say, call
from tests.harness import wait_until
from tests.system.upgrade.api import Api
from tests.system.upgrade.office import GLOBAL_SEAL, OWN_SEAL

EVERY_S = 0.3
MOST_OPEN = 12  # so that a slow machine builds no backlog


class Traffic:
    """`web` is the process to which the client sends, as a load balancer would choose it."""

    def __init__(self, deployment, office, web):
        self.deployment, self.office, self.web = deployment, office, web
        self.accepted = []
        self.answers = Counter()  # to the client, by status
        self._gate = None

        office.model.scripts |= {"manager": _manage, "clerk": self._stamp}
        api, secrets = Api(web), office.model.env | {"OWN_SEAL": OWN_SEAL, "GLOBAL_SEAL": GLOBAL_SEAL}
        agent = {"config_path": str(office.agent), "secrets": secrets, "max_concurrent_tasks": 4}
        self.manager = api.post("/workspaces", name="manager", model="openai:manager", **agent)["id"]
        self.clerk = api.post("/workspaces", name="clerk", model="openai:clerk", parent_id=self.manager, **agent)["id"]
        echo = api.post("/workspaces", name="echo", runtime="echo")["id"]
        api.post(f"/workspaces/{echo}/schedules", name="leap", prompt="Tick", cron_expr="0 9 29 2 *")

    @contextmanager
    def flowing(self):
        """Leaves once all the work has ended."""
        done = threading.Event()
        with ThreadPoolExecutor(1) as thread:
            client = thread.submit(self._keep_sending, done)
            try:
                yield
            finally:
                done.set()
            client.result()
        wait_until(lambda: not self._open(), 60)

    @contextmanager
    def holding_a_child(self):
        """Enters once a manager waits for the clerk, whose model does not answer until the block ends."""
        self._gate = Gate()
        held = """
            SELECT 1 FROM delegations_delegation parent JOIN delegations_delegation child ON child.parent_id = parent.id
            WHERE parent.status = 'waiting' AND child.checkpoint IS NULL AND child.finished_at IS NULL
        """
        try:
            wait_until(lambda: self._gate.arrived and self.deployment.execute(held), 60)
            yield
        finally:
            self._gate.open()

    def goes_on(self):
        """Waits until work of each origin that is submitted from now on has completed."""
        [(now,)] = self.deployment.execute("SELECT now()")
        origins = "SELECT DISTINCT origin FROM delegations_delegation WHERE created_at > %s AND status = 'completed'"
        wait_until(lambda: len(self.deployment.execute(origins, now)) == 3, 60)

    def assert_all_was_done_once(self):
        papers = [task.partition(" ")[2] for task in self.accepted]
        tasks = {*self.accepted, *(f"Stamp {paper}" for paper in papers)}

        work = "SELECT task, status, result FROM delegations_delegation WHERE origin <> 'schedule'"
        expected = [(task, "completed", f"I stamped {task.partition(' ')[2]}.") for task in tasks]
        assert sorted(self.deployment.execute(work)) == sorted(expected)
        assert Counter(mark[0] for mark in self.office.marks("")) == {f"stamped {paper}": 1 for paper in papers}
        steps = Counter((asked.task, asked.step) for asked in self.office.model.requests)
        assert steps == {(task, step): 1 for task in tasks for step in (0, 1)}
        assert self.deployment.execute("SELECT reason FROM scheduler_fire WHERE status = 'error'") == []

    def _stamp(self, asked):
        if asked.step:
            return f"I {asked.results[0]}."
        return Say(calls=[call("stamp", paper=asked.task.partition(" ")[2])], gate=self._gate)

    def _keep_sending(self, done):
        """A request that is not accepted is repeated, with its idempotency key."""
        for number in itertools.count():
            verb, workspace = ("Manage", self.manager) if number % 2 else ("Stamp", self.clerk)
            task = f"{verb} paper {number}"
            while not self._send(workspace, task):
                if done.wait(EVERY_S):
                    return
            self.accepted.append(task)
            self._make_the_schedule_due()
            while not done.wait(EVERY_S) and self._open() > MOST_OPEN:
                pass
            if done.is_set():
                return

    def _send(self, workspace, task):
        with suppress(httpx.TransportError):
            body = {"target_id": workspace, "task": task, "idempotency_key": task}
            response = self.web.client.post("/delegations", json=body, timeout=15)
            self.answers[response.status_code] += 1
            return response.is_success

    def _make_the_schedule_due(self):
        self.deployment.execute("UPDATE scheduler_schedule SET next_run_at = now() WHERE next_run_at > now()")

    def _open(self):
        return len(self.deployment.execute("SELECT 1 FROM delegations_delegation WHERE finished_at IS NULL"))


def _manage(asked):
    """Has the clerk stamp the paper, and repeats what it is told."""
    if asked.step:
        return asked.results[0]
    return Say(calls=[call("delegate_task", workspace="clerk", task=f"Stamp {asked.task.partition(' ')[2]}")])
