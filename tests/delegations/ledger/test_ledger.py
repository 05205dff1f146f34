"""The ledger's rules, with the test in the place of a worker."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import product

import pytest
from django.db import connection
from django.db.models.functions import Now

from delegations import ledger
from delegations.features import retrying
from delegations.ledger import status, waits
from delegations.ledger.turns.assignment import assignment_for
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, Entry, Outcome, Status, Turn, Wait
from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.kernel.transcript import Head, Reply, Summary, Usage
from tests.harness.agents import submit
from workspaces.errors import Conflict, NotFound, Refused, TooMany
from workspaces.models import Event
from workspaces.setup import lifecycle


def claim(workspace):
    return Lease.claim(workspace.id, "test")


def end(lease, reason=Reason.OK, **fields):
    end_turn(lease.delegation.id, lease.number, Ending(reason=reason, **fields))
    return Delegation.objects.get(pk=lease.delegation.id)


def step(lease, number, text="a step"):
    lease.save(Reply(text=text, usage=Usage(input_tokens=5)), Head(entries=number, steps=number))


def at_once(count, work):
    """Each on a connection of its own."""
    barrier = threading.Barrier(count)

    def rival(_):
        try:
            connection.ensure_connection()
            barrier.wait(10)
            return work()
        finally:
            connection.close()

    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(rival, range(count)))


def test_work_is_claimed_by_priority_and_then_by_age(workspace):
    for task, priority in [("c", 50), ("e", 10), ("a", 100), ("d", 50), ("b", 100)]:
        submit(workspace, task, priority=priority)
    assert [end(claim(workspace)).task for _ in range(5)] == list("abcde")
    assert claim(workspace) is None


@pytest.mark.parametrize("slots", [1, 3])
def test_rival_workers_fill_a_workspaces_slots_with_its_best_rows_and_no_more(transactional_db, make_workspace, slots):
    workspace = make_workspace(max_concurrent_tasks=slots)
    rows = [submit(workspace) for _ in range(30)]
    for first in range(0, 10 * slots, slots):
        leases = list(filter(None, at_once(6, lambda: claim(workspace))))
        assert {lease.delegation.id for lease in leases} == {row.id for row in rows[first : first + slots]}
        for lease in leases:
            end(lease)


def test_rivals_with_one_idempotency_key_make_one_row(transactional_db, workspace):
    answers = at_once(6, lambda: ledger.submit(workspace.id, "once", idempotency_key="key"))
    assert {delegation.id for delegation, _ in answers} == {Delegation.objects.get().id}
    assert sum(created for _, created in answers) == 1


def test_an_idempotency_key_is_scoped_to_its_source_and_target(cast):
    pairs = [(cast.alice, None), (cast.bob, None), (cast.alice, cast.boss.id)]
    assert len({submit(target, source_id=source, idempotency_key="key").id for target, source in pairs * 2}) == 3


def test_a_full_queue_refuses_new_work_but_still_knows_its_keys(workspace, settings):
    settings.MAX_QUEUED = 2
    first, _ = submit(workspace, idempotency_key="key"), submit(workspace)
    with pytest.raises(TooMany, match="2 delegations queued"):
        submit(workspace)
    assert submit(workspace, idempotency_key="key") == first


def test_work_for_an_unknown_workspace_is_refused(db):
    with pytest.raises(NotFound):
        ledger.submit(uuid.uuid4(), "work")


DESIGNED = {
    "queued": "dispatched in_progress failed cancelled",
    "dispatched": "queued in_progress waiting stuck completed failed cancelled",
    "in_progress": "queued waiting stuck completed failed cancelled",
    "waiting": "queued failed cancelled",
    "stuck": "queued completed failed cancelled",
}


def test_only_the_designed_moves_happen_and_each_leaves_an_event(workspace):
    finals = {Status.COMPLETED: Outcome.OK, Status.FAILED: Outcome.ERROR, Status.CANCELLED: Outcome.CANCELLED}
    for start, to in product(Status, Status):
        row = submit(workspace)
        final = {"outcome": finals[start], "finished_at": Now()} if start in finals else {}
        Delegation.objects.filter(pk=row.id).update(status=start, **final)

        moved = status.move(row.id, finals.get(to, to), "because")
        assert bool(moved) == (to in DESIGNED.get(start, "").split()), (start, to)
        assert Event.objects.filter(delegation_id=row.id, reason="because").count() == bool(moved)


def test_a_turn_that_lost_its_lease_can_change_nothing(workspace):
    row = submit(workspace)
    stale = claim(workspace)
    step(stale, 1)
    end(stale, Reason.LEASE_LOST)
    current = claim(workspace)
    events = Event.objects.count()

    with pytest.raises(Stop):
        step(stale, 2)
    with pytest.raises(Stop), stale.fenced():
        pass
    stale.record("DELEGATION_OUTPUT", text="late")
    assert end(stale, result="late").status == "in_progress"
    assert end(stale, Reason.CRASHED).status == "in_progress"
    assert (Event.objects.count(), row.entries.count()) == (events, 1)
    assert end(current, result="right").result == "right"


def test_a_step_that_is_stored_twice_counts_once(workspace):
    submit(workspace)
    lease = claim(workspace)
    step(lease, 1)
    step(lease, 1)
    assert end(lease).input_tokens == Turn.objects.get().input_tokens == 5


def test_a_cancelled_turn_holds_its_slot_until_it_has_stopped_and_its_result_is_dropped(workspace):
    cancelled, _ = submit(workspace), submit(workspace)
    lease = claim(workspace)
    ledger.cancel(cancelled.id)
    assert claim(workspace) is None
    assert end(lease, result="late").result == ""
    assert claim(workspace)


def test_cancelling_twice_is_harmless_and_a_completed_row_stays_completed(workspace):
    completed, running, waiting, queued = (submit(workspace) for _ in range(4))
    end(claim(workspace))
    claim(workspace)
    Delegation.objects.filter(pk=waiting.id).update(status="waiting")
    for row in (running, waiting, queued) * 2:
        assert ledger.cancel(row.id).outcome == "cancelled"
    with pytest.raises(Conflict, match="completed"):
        ledger.cancel(completed.id)


def test_purging_a_workspace_cancels_what_its_work_asked_of_others(workspace, make_workspace):
    child = submit(make_workspace(), parent_id=submit(workspace).id)
    grandchild = submit(make_workspace(), parent_id=child.id)
    lifecycle.delete(workspace.id, purge=True)
    left = Delegation.objects.values_list("id", "status", "error")
    assert set(left) == {(row.id, "cancelled", "an ancestor's workspace was removed") for row in (child, grandchild)}


def test_retrying_a_final_row_makes_one_new_linked_row(workspace):
    failed = submit(workspace, "again", priority=70, options={"dry_run": True})
    with pytest.raises(Conflict, match="queued"):
        retrying.retry(failed.id)
    end(claim(workspace), Reason.ERROR)

    new = retrying.retry(failed.id)
    assert (new.retry_of, new.task, new.priority, new.options["dry_run"]) == (failed, "again", 70, True)
    assert retrying.retry(failed.id) == new
    assert Delegation.objects.get(pk=failed.id).status == "failed"


def test_a_stuck_row_is_retried_from_its_checkpoint_with_its_time_allowed_anew(workspace):
    row = submit(workspace)
    step(lease := claim(workspace), 1)
    end(lease, Reason.CRASHED)
    assert [end(claim(workspace), Reason.IDLE).status for _ in range(3)] == ["queued", "queued", "stuck"]
    Delegation.objects.filter(pk=row.id).update(deadline=Now() - timedelta(days=1))

    assert retrying.retry(row.id).error == ""
    lease = claim(workspace)
    assert [entry.text for entry in assignment_for(lease.delegation).entries] == ["a step"]
    assert end(lease, Reason.IDLE).status == "queued"


@pytest.mark.parametrize("reason", [Reason.SHUTDOWN, Reason.PAUSED, Reason.RESTART, Reason.NEIGHBOUR])
def test_an_interruption_that_is_not_the_works_fault_spends_no_retry(workspace, reason):
    submit(workspace)
    assert {end(claim(workspace), reason).fruitless_turns for _ in range(4)} == {0}


def test_a_parent_holds_no_slot_and_resumes_when_all_its_children_have_settled(cast):
    parent = submit(cast.boss)
    lease = claim(cast.boss)
    for member in (cast.alice, cast.bob):
        waits.begin(parent.id, Wait.Kind.CHILD, submit(member, parent_id=parent.id).id)
    assert end(lease, Reason.WAITING).status == "waiting"
    assert not Turn.objects.open().exists()

    end(claim(cast.alice))
    assert claim(cast.boss) is None
    status.move(claim(cast.bob).delegation.id, Status.STUCK, "silent")
    assert claim(cast.boss).delegation == parent


def test_a_child_that_ends_before_its_parents_turn_does_is_not_missed(cast):
    parent = submit(cast.boss)
    lease = claim(cast.boss)
    waits.begin(parent.id, Wait.Kind.CHILD, submit(cast.alice, parent_id=parent.id).id)
    end(claim(cast.alice))
    assert end(lease, Reason.WAITING).status == "queued"


def test_a_turn_that_waits_for_nothing_does_not_go_round_for_ever(workspace):
    submit(workspace)
    assert [end(claim(workspace), Reason.WAITING).status for _ in range(3)] == ["queued", "queued", "stuck"]


def test_a_child_is_bounded_by_its_parent(workspace, settings):
    settings.MAX_DELEGATION_DEPTH = 1
    parent = submit(workspace, deadline_seconds=60)
    child = submit(workspace, parent_id=parent.id)
    assert (child.deadline, child.root_id) == (parent.deadline, parent.id)
    with pytest.raises(Refused, match="at most 1 deep"):
        submit(workspace, parent_id=child.id)
    ledger.cancel(parent.id)
    with pytest.raises(Conflict, match="cancelled"):
        submit(workspace, parent_id=parent.id)


def test_history_is_read_back_only_as_far_as_its_latest_summary(workspace):
    for task in ("forgotten", "summed up", "recent"):
        submit(workspace, task, context_id="chat")
        lease = claim(workspace)
        if task == "summed up":
            lease.save(Summary(text="so far", keep=1), Head(entries=1))
        end(lease, result="noted")
    submit(workspace, context_id="chat")
    history = assignment_for(claim(workspace).delegation).request.history
    assert [entry.text for entry in history] == ["summed up", "so far", "noted", "recent", "noted"]


def test_history_is_read_back_past_a_summary_that_was_withdrawn(workspace):
    for task in ("kept", "refused"):
        submit(workspace, task, context_id="chat")
        lease = claim(workspace)
        if task == "refused":
            lease.save(Summary(text="so far", keep=1), Head(entries=1))
            lease.save(Summary(text="", keep=4, restores=True), Head(entries=2))
        end(lease, result="noted")
    submit(workspace, context_id="chat")
    assert assignment_for(claim(workspace).delegation).request.history[0].text == "kept"


def test_storage_grows_with_the_steps_and_not_with_their_square(workspace):
    def stored(steps):
        row = submit(workspace)
        lease = claim(workspace)
        for number in range(1, steps + 1):
            step(lease, number, uuid.uuid4().hex * 32)
        sizes = [(Entry, "delegation_id"), (Event, "delegation_id"), (Delegation, "id")]
        with connection.cursor() as cursor:
            parts = [f"SELECT pg_column_size(t) FROM {m._meta.db_table} t WHERE {key} = %(id)s" for m, key in sizes]
            cursor.execute(f"SELECT sum(size) FROM ({' UNION ALL '.join(parts)}) rows(size)", {"id": row.id})
            end(lease)
            return cursor.fetchone()[0]

    assert 1.9 < stored(1000) / stored(500) < 2.1


def test_a_runtime_that_cannot_resume_is_not_checkpointed(make_workspace):
    delegation, _ = ledger.submit(make_workspace(runtime="command", runtime_config={"command": "cat"}).id, "work")
    claim(delegation.target)
    with pytest.raises(Conflict, match="would start over"):
        ledger.checkpoint(delegation.id)
    assert Turn.objects.get().stop_reason == ""
