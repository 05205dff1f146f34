"""Random histories of the ledger, with stale turns that keep trying to write, against a simple model of it."""

from dataclasses import dataclass, field

import pytest
from django.db import transaction
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from delegations import ledger
from delegations.executors.watchdog import sweeper
from delegations.features import retrying
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, Turn
from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.kernel.transcript import Head, Reply
from workspaces.errors import Conflict
from workspaces.models import Event

SLOTS = 2
FINAL = {Reason.OK: "completed", Reason.ERROR: "failed"}
INTERRUPTIONS = [Reason.CRASHED, Reason.CRASHED, Reason.LEASE_LOST, Reason.SHUTDOWN]
which = st.integers(0, 5)


@dataclass
class Row:
    id: object
    priority: int
    statuses: list = field(default_factory=lambda: ["queued"])
    turns: int = 0
    steps: int = 0
    own_steps: int = 0  # without those that a retry took over
    steps_before: int = 0
    fruitless: int = 0
    holds_a_slot: bool = False
    retried: bool = False

    @property
    def status(self):
        return self.statuses[-1]


class Ledger(RuleBasedStateMachine):
    def __init__(self, workspace):
        super().__init__()
        self.workspace, self.rows, self.leases, self.keys = workspace, [], [], {}
        self.savepoint = transaction.savepoint()

    def teardown(self):
        transaction.savepoint_rollback(self.savepoint)

    def turn(self, n):
        lease, row = self.leases[-1 - n % len(self.leases)]
        return lease, row, row.status == "in_progress" and row.turns == lease.number

    @rule(priority=st.sampled_from([10, 50]), key=st.sampled_from(["", "", "a"]))
    def submit(self, priority, key):
        delegation, created = ledger.submit(self.workspace.id, "work", priority=priority, idempotency_key=key)
        assert created == (not key or key not in self.keys)
        if created:
            self.keys[key] = delegation.id
            self.rows.append(Row(delegation.id, priority))
        assert delegation.id == self.keys[key]

    @rule()
    def claim(self):
        lease = Lease.claim(self.workspace.id, "test")
        queued = [row for row in self.rows if row.status == "queued" and not row.holds_a_slot]
        if not queued or sum(row.holds_a_slot for row in self.rows) >= SLOTS:
            assert lease is None
            return
        row = max(queued, key=lambda row: row.priority)
        assert (lease.delegation.id, lease.delegation.head.steps) == (row.id, row.steps)
        row.statuses.append("in_progress")
        row.turns, row.holds_a_slot, row.steps_before = row.turns + 1, True, row.steps
        self.leases.append((lease, row))

    @precondition(lambda self: self.leases)
    @rule(n=which)
    def step(self, n):
        lease, row, current = self.turn(n)
        head = Head(entries=row.steps + 1, steps=row.steps + 1)
        if current:
            lease.save(Reply(text="a step"), head)
            row.steps, row.own_steps = row.steps + 1, row.own_steps + 1
        else:
            with pytest.raises(Stop):
                lease.save(Reply(), head)

    @precondition(lambda self: self.leases)
    @rule(n=which, reason=st.sampled_from([*INTERRUPTIONS, *FINAL]))
    def end(self, n, reason):
        lease, row, current = self.turn(n)
        end_turn(row.id, lease.number, Ending(reason=reason))
        latest = row.turns == lease.number
        row.holds_a_slot &= not latest
        if reason in FINAL and (current or (latest and row.status == "stuck")):
            row.statuses.append(FINAL[reason])
        elif current:
            row.fruitless = 0 if row.steps > row.steps_before else row.fruitless + (reason is Reason.CRASHED)
            row.statuses.append("stuck" if row.fruitless == 3 else "queued")

    @precondition(lambda self: any(row.status == "queued" for row in self.rows))
    @rule()
    def crash_three_times(self):
        for _ in range(3):
            self.claim()
            if self.leases:
                self.end(0, Reason.CRASHED)

    @precondition(lambda self: self.rows)
    @rule(n=which)
    def cancel(self, n):
        row = self.rows[n % len(self.rows)]
        if row.status in FINAL.values():
            with pytest.raises(Conflict):
                ledger.cancel(row.id)
        elif ledger.cancel(row.id) and row.status != "cancelled":
            row.statuses.append("cancelled")

    @precondition(lambda self: self.rows)
    @rule(n=which)
    def retry(self, n):
        row = self.rows[n % len(self.rows)]
        if row.status in ("queued", "in_progress"):
            with pytest.raises(Conflict):
                retrying.retry(row.id)
            return
        retried = retrying.retry(row.id)
        if row.status == "stuck":
            row.statuses.append("queued")
            row.fruitless = 0
        elif not row.retried:
            row.retried = True
            self.rows.append(Row(retried.id, row.priority, steps=0 if row.status == "completed" else row.steps))

    @precondition(lambda self: self.rows)
    @rule(n=which)
    def pass_the_deadline(self, n):
        row = self.rows[n % len(self.rows)]
        Delegation.objects.filter(pk=row.id).update(deadline="2020-01-01T00:00Z")
        sweeper.sweep()
        if row.status in ("queued", "in_progress"):
            row.statuses.append("failed")

    @invariant()
    def agrees_with_the_model(self):
        stored = Delegation.objects.values_list("id", "status", "turns")
        assert set(stored) == {(row.id, row.status, row.turns) for row in self.rows}
        assert set(Turn.objects.open().values_list("delegation", flat=True)) == {
            row.id for row in self.rows if row.holds_a_slot
        }

    @invariant()
    def every_change_and_every_step_left_one_event(self):
        events = list(Event.objects.order_by("id").values_list("delegation_id", "name", "payload__status"))
        for row in self.rows:
            own = [(name, status) for delegation_id, name, status in events if delegation_id == row.id]
            assert [status for name, status in own if name != "DELEGATION_STEP"] == row.statuses
            assert len(own) == len(row.statuses) + row.own_steps


def test_the_ledger_agrees_with_its_model_whatever_happens_in_whatever_order(make_workspace):
    workspace = make_workspace(max_concurrent_tasks=SLOTS)
    limits = settings(max_examples=25, stateful_step_count=30, deadline=None, suppress_health_check=list(HealthCheck))
    run_state_machine_as_test(lambda: Ledger(workspace), settings=limits)
