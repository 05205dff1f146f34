"""Backlogs on a real worker, whose turns share commits."""

import psycopg
from django.db.models import Count

from delegations.models import Delegation, Turn
from tests.harness.agents import settled, submit
from workspaces.models import Event
from workspaces.state import status


def backlog(make_workspace, workspaces, each, **fields):
    """It is paused, until its top is resumed."""
    top = make_workspace("top")
    members = [make_workspace(f"member{n}", top, **fields) for n in range(workspaces)]
    status.pause(top.id)
    return top, [[submit(member, f"{member.name} {n}") for n in range(each)] for member in members]


def test_a_turn_ends_in_the_commit_that_starts_the_next(platform, make_workspace):
    top, queues = backlog(make_workspace, 4, 20)
    status.resume(top.id)

    for queue in queues:
        assert [(settled(row).result, row.turns) for row in queue] == [(row.task, 1) for row in queue]
        assert sorted(queue, key=lambda row: row.started_at) == queue
    assert not Turn.objects.open().exists()
    changes = Event.objects.filter(name__in=["DELEGATION_STATUS", "DELEGATION_COMPLETE"])
    assert changes.count() == 160
    assert changes.aggregate(commits=Count("transaction", distinct=True))["commits"] < 120


def test_rows_of_one_workspace_that_end_together_each_get_one_successor(platform, make_workspace):
    top, [queue] = backlog(make_workspace, 1, 60, max_concurrent_tasks=4)
    status.resume(top.id)
    assert [(settled(row).result, row.turns) for row in queue] == [(row.task, 1) for row in queue]


def test_a_locked_row_holds_up_only_its_own_workspace(platform, make_workspace, settings):
    top, [held, *others] = backlog(make_workspace, 3, 30)
    with psycopg.connect(settings.DATABASE_URL) as other, other.transaction():
        other.execute("SELECT FROM delegations_delegation WHERE id = %s FOR UPDATE", [held[3].id])
        status.resume(top.id)
        assert {settled(row).status for queue in [held[:3], *others] for row in queue} == {"completed"}
        assert Delegation.objects.filter(status="queued").count() == 27
    assert {(settled(row).status, row.turns) for row in held} == {("completed", 1)}
