"""The statements of a turn read a few rows each, whatever the planner's statistics say."""

import pytest
from django.db import connection
from django.db.models.functions import Now

from delegations import ledger
from delegations.ledger import statements, wakeups
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, Turn
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.kernel.transcript import Head, Reply, Usage
from workspaces.infrastructure import sql
from workspaces.infrastructure.database.statistics import analyze_grown_tables

FEW, MANY = 400, 4000  # a table of a few rows is rightly read whole
READ = """
SELECT sum(seq_tup_read + idx_tup_fetch) AS rows FROM pg_stat_xact_user_tables
WHERE relname IN ('delegations_delegation', 'delegations_turn')
"""


@pytest.fixture(autouse=True)
def _empty_files(db):
    """Rows that earlier tests rolled back would make the tables look large."""
    sql.execute("TRUNCATE workspaces_workspace CASCADE")


def copy(row, count, **expressions):
    values = {field.column: f'"{field.column}"' for field in row._meta.concrete_fields if not field.primary_key}
    values |= expressions
    table, columns = row._meta.db_table, '", "'.join(values)
    with connection.cursor() as cursor:
        source = f"{table}, generate_series(1, %s) n WHERE id = %s"
        cursor.execute(
            f'INSERT INTO {table} ("{columns}") SELECT {", ".join(values.values())} FROM {source}', [count, row.pk]
        )


def add_backlog(workspace, count):
    """Each row is a conversation of its own, which makes a claim look for earlier messages."""
    copy(ledger.submit(workspace.id, "waits")[0], count, id="gen_random_uuid()", context_id="gen_random_uuid()")


def add_history(workspace):
    done = whole_turn(workspace)
    copy(done, MANY, id="gen_random_uuid()")
    copy(Turn.objects.get(delegation=done), MANY, number="n + 1")


def whole_turn(workspace):
    ledger.submit(workspace.id, "work", priority=60, context_id="talk")
    wakeups.wake(workspace.id)
    assert list(wakeups.startable())
    assert wakeups.most_urgent("test", [workspace.runtime])
    lease = Lease.claim(workspace.id, "test")
    lease.save(Reply(text="a step", usage=Usage(input_tokens=5)), Head(entries=1, steps=1))
    lease.record("DELEGATION_OUTPUT", text="some")
    with lease.fenced():
        Turn.objects.filter(pk=lease.turn_id).update(lease_until=Now())
    Lease.renew([lease])
    end_turn(lease.delegation.id, lease.number, Ending(reason=Reason.OK))
    return lease.delegation


def prepare_plans(workspace):
    sql.execute("ANALYZE")
    for _ in range(8):  # Postgres keeps a statement's plan from its sixth use on
        whole_turn(workspace)


def rows_read_by_a_turn(workspace):
    before = sql.execute(READ)[0].rows
    whole_turn(workspace)
    return sql.execute(READ)[0].rows - before


@pytest.mark.parametrize("seen", ["history", "a backlog", "both"])
def test_a_turn_reads_few_rows_beside_a_backlog_that_the_statistics_have_not_seen(workspace, make_workspace, seen):
    if seen != "a backlog":
        add_history(workspace)
    if seen != "history":
        add_backlog(workspace, MANY)
    prepare_plans(workspace)
    add_backlog(workspace, 1)
    add_backlog(other := make_workspace("other"), MANY)

    assert rows_read_by_a_turn(workspace) < FEW + (seen != "history") * MANY  # a submit counts its target's queue
    assert rows_read_by_a_turn(make_workspace("third")) < FEW
    assert rows_read_by_a_turn(other) < FEW + MANY


def test_plans_that_were_made_for_a_small_ledger_are_replaced_once_it_has_grown(workspace, make_workspace):
    prepare_plans(workspace)
    add_history(make_workspace("other"))
    assert rows_read_by_a_turn(workspace) > MANY

    analyze_grown_tables()
    assert rows_read_by_a_turn(workspace) < FEW


def test_the_statements_of_a_turn_are_not_planned_anew_for_each_use(workspace):
    copy(workspace, 300, id="gen_random_uuid()", name="'agent ' || n", runtime="'runtime ' || n")
    add_history(workspace)
    with connection.cursor() as cursor:
        cursor.execute("DEALLOCATE ALL")  # or the cheap plans from before there was any history would be weighed too
    prepare_plans(workspace)
    planned = "SELECT sum(custom_plans) AS times FROM pg_prepared_statements WHERE starts_with(statement, %(opening)s)"

    for statement in (statements.CREATE, statements.CLAIM, statements.SAVE_STEP, statements.MOVE):
        opening = statement.splitlines()[0]
        assert sql.execute(planned, {"opening": opening})[0].times == 5, opening


def test_a_search_by_status_reads_only_the_rows_that_have_it(workspace):
    add_history(workspace)
    add_backlog(workspace, 5)
    sql.execute("ANALYZE delegations_delegation")

    before = sql.execute(READ)[0].rows
    assert len(Delegation.objects.open()) == 6
    assert not Delegation.objects.filter(status="failed")
    assert sql.execute(READ)[0].rows - before < 50
