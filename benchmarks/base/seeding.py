"""Fills tables in bulk, by copying a row that the platform itself has made."""

from django.db import connection
from django.db.models import Model

from workspaces.models import Workspace
from workspaces.setup import lifecycle


def copy(row: Model, count: int, **expressions: str) -> None:
    """Insert `count` copies with new ids. `expressions` are SQL for columns, and may use the copy's number, `n`."""
    table = row._meta.db_table
    values = {field.column: f'"{field.column}"' for field in row._meta.concrete_fields}
    values |= {"id": "gen_random_uuid()", **expressions}
    columns, copies = '", "'.join(values), f"{table}, generate_series(1, %s) n WHERE id = %s"
    with connection.cursor() as cursor:
        statement = f'INSERT INTO {table} ("{columns}") SELECT {", ".join(values.values())} FROM {copies}'
        cursor.execute(statement, [count, row.pk])


def workspaces(count: int) -> Workspace:
    """Make so many `echo` workspaces, and return the first."""
    first = lifecycle.create(name="agent", runtime="echo")
    copy(first, count - 1, name="'agent ' || n")
    return first


def each_workspace_in_turn() -> str:
    """An expression for `copy`."""
    return f"(SELECT array_agg(id) FROM workspaces_workspace)[mod(n, {Workspace.objects.count()}) + 1]"


def settle() -> None:
    """Do what Postgres would have done by itself, had the rows come over days."""
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE")
        cursor.execute("CHECKPOINT")
