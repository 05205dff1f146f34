"""Runs the few hand-written statements of the hot paths, prepared on the server."""

import functools
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import psycopg
from django.db import connection, connections
from psycopg.rows import namedtuple_row


def execute(statement: str, params: Mapping[str, Any] | None = None) -> list[Any]:
    """Run one statement on Django's connection, inside its transaction if one is open; return named tuples.

    Django's own cursor binds on the client, so Postgres would plan the statement anew on every call. Planning
    these takes longer than running them. JSON columns come back as text.
    """
    connection.ensure_connection()
    with connection.wrap_database_errors:
        raw = _cursor(connection.connection, statement)
    wrap = connection.make_debug_cursor if connection.queries_logged else connection.make_cursor
    wrap(raw).execute(statement, params)  # type: ignore[arg-type]
    return raw.fetchall() if raw.rownumber is not None else []


@functools.lru_cache(maxsize=128)
def _cursor(link: psycopg.Connection[Any], statement: str) -> psycopg.Cursor[Any]:
    """One that repeats its statement keeps the adapters of its parameters and columns, which take long to look up."""
    return psycopg.Cursor(link, row_factory=namedtuple_row)


def leave_the_pool() -> None:
    """Give this thread a lasting connection of its own, whose silence is noticed within a fraction of a lease."""
    own = connections.create_connection("default")
    own.settings_dict = deepcopy(own.settings_dict) | {"CONN_MAX_AGE": None}
    own.settings_dict["OPTIONS"].pop("pool", None)
    connections["default"] = own
