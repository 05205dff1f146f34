"""Where the work comes from: clients that retry until they are answered, and schedules."""

import itertools
import threading
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from random import Random

import httpx
from django.utils import timezone

from scheduler import schedules
from scheduler.models import Schedule

CLIENTS = 6
SEND_TWICE_EVERY = 10
STEADILY_EVERY_S = 3


class Clients:
    def __init__(self, webs):
        self.clients = [web.client for web in webs]
        self.sent = []  # the jobs
        self.accepted = defaultdict(set)  # the ids that each task was answered with
        self.surprises = []
        self.retries = 0
        self._numbers = itertools.count()
        self._pool = ThreadPoolExecutor(CLIENTS)
        self._sending = deque()
        self._closed = threading.Event()

    def send(self, jobs):
        """Returns at once. Some jobs go to both web processes at the same time."""
        for job in jobs:
            self.sent.append(job)
            number = next(self._numbers)
            for first in range(number, number + (1 if number % SEND_TWICE_EVERY else 2)):
                self._sending.append(self._pool.submit(self._send_job, job, first))

    @contextmanager
    def sending_steadily(self, jobs):
        """Sends one every few seconds, so that a fault meets new work however long it lasts."""
        done = threading.Event()

        def keep_sending():
            while not done.wait(STEADILY_EVERY_S):
                self.send([next(jobs)])

        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(keep_sending)
            try:
                yield
            finally:
                done.set()
            sending.result()

    def unanswered(self):
        """How many jobs are still being sent, or were sent after one that is."""
        while self._sending and self._sending[0].done():
            self._sending.popleft().result()
        return len(self._sending)

    def close(self):
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)

    def _send_job(self, job, first):
        """The next message of a conversation goes as soon as the last is accepted, long before it is answered."""
        conversation = {"context_id": job.context_id} if job.context_id else {}
        for task in job.tasks:
            body = {"target_id": str(job.workspace.id), "task": task, "idempotency_key": task}
            self._send(task, body | conversation, first)

    def _send(self, task, body, first):
        for attempt in itertools.count(first):
            try:
                response = self.clients[attempt % len(self.clients)].post("/delegations", json=body, timeout=15)
            except httpx.TransportError:
                pass
            else:
                if response.is_success:
                    self.accepted[task].add(response.json()["id"])
                    return
                if response.status_code != 503:
                    self.surprises.append(f"{task} was answered {response.status_code}: {response.text[:200]}")
                    return
            self.retries += 1
            if self._closed.wait(0.2):
                return


class Timetable:
    """Schedules that fire each minute. Their first due times are spread out, and some have minutes to catch up."""

    def __init__(self, seed, workspaces, count=24):
        dice, now = Random(f"{seed} schedules"), timezone.now()
        self.first = {}
        self.until = None
        for n in range(count):
            fields = {"cron_expr": "* * * * *", "prompt": f"schedule-{n}", "catch_up": "all"}
            schedule = schedules.create(dice.choice(workspaces).id, **fields)
            self.first[schedule] = now + timedelta(seconds=dice.uniform(0, 30) - (0 if n % 4 else 180))
            Schedule.objects.filter(pk=schedule.pk).update(next_run_at=self.first[schedule])

    def finish(self, stack):
        self.until = timezone.now()
        due = Schedule.objects.filter(next_run_at__lte=self.until)
        stack.wait_until(lambda: not due.exists(), "the due schedules have fired")
        for schedule in self.first:
            schedules.update(schedule.id, enabled=False)

    def due_times(self, schedule):
        due = self.first[schedule]
        while due <= self.until:
            yield due
            due = due.replace(second=0, microsecond=0) + timedelta(minutes=1)
