"""The platform's processes at their default settings, and work for them."""

from collections.abc import Iterator
from contextlib import contextmanager

import httpx
from django.db.models import Max, Min

from benchmarks.base.stack import STACK
from benchmarks.course import JOBS, WARM_UP, Observer
from delegations import ledger
from delegations.models import Delegation
from molecule.stack import processes
from molecule.stack.address import Address
from molecule.stack.supervision.child import Child
from molecule_runtime.scripted import ScriptedModel
from workspaces.setup import lifecycle
from workspaces.state import status

WORKSPACES = 20
UNFINISHED = "SELECT true FROM delegations_delegation WHERE outcome = '' ORDER BY status, created_at LIMIT 1"


@contextmanager
def platform(concurrency: int = processes.DEFAULT_CONCURRENCY) -> Iterator[Child]:
    """Gives the turn worker, once everything has finished loading."""
    children: list[Child] = [
        STACK.start(processes.Worker, concurrency),
        *map(STACK.start, (processes.Control, processes.Beat)),
    ]
    try:
        for child in children:
            child.wait_ready()
        with ScriptedModel(["ready"]) as model:
            ledger.submit(lifecycle.create(name="first", model="openai:scripted", secrets=model.env).id, "hello")
            Observer(STACK.postgres.url, UNFINISHED).wait()
        yield children[0]
    finally:
        for child in children:
            child.stop()


@contextmanager
def web() -> Iterator[httpx.Client]:
    child = STACK.start(processes.Web, address := Address.free())
    headers = {"Authorization": f"Bearer {STACK.settings['ADMIN_TOKEN']}"}
    try:
        child.wait_ready()
        with httpx.Client(base_url=address.url, headers=headers, timeout=90, trust_env=False) as client:
            yield client
    finally:
        child.stop()


class Team:
    """Twenty warm `echo` workspaces."""

    def __init__(self) -> None:
        self.observer = Observer(STACK.postgres.url, UNFINISHED)
        self.top = lifecycle.create(name="team", runtime="echo")
        self.members = [
            lifecycle.create(name=f"echo {n}", runtime="echo", parent_id=self.top.id) for n in range(WORKSPACES)
        ]
        self.observer.jobs_per_second(self.submit, WARM_UP)

    def submit(self, number: int) -> Delegation:
        return ledger.submit(self.members[number % WORKSPACES].id, "hello")[0]

    def backlog_per_second(self, count: int = JOBS) -> float:
        status.pause(self.top.id)
        first, *_ = [self.submit(number) for number in range(count)]
        status.resume(self.top.id)
        self.observer.wait(every=0.1)
        done = Delegation.objects.filter(created_at__gte=first.created_at, status="completed")
        assert done.count() == count
        span = done.aggregate(span=Max("finished_at") - Min("started_at"))["span"]
        return float(count / span.total_seconds())
