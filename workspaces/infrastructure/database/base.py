"""The backend itself. It hands out only connections that answer, and that take writes if the server does."""

import math
import time
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any, Self

import psycopg
from django.conf import settings
from django.db.backends.postgresql import base, schema
from psycopg_pool import ConnectionPool

from workspaces.infrastructure.database.connections import BasicConnection, Connection, is_read_only

_read_only_at = -math.inf


def seconds_since_read_only() -> float:
    """Since this process last drew a read-only connection from its pool."""
    return time.monotonic() - _read_only_at


def short_timeout() -> float:
    """For calls that a lease depends on: a silent connection is replaced long before the lease runs out."""
    return float(min(settings.DB_TIMEOUT_S, max(settings.LEASE_S / 6, 0.5)))


class SchemaEditor(schema.DatabaseSchemaEditor):
    """Lets a migration take as long as the server is at work on it."""

    def __enter__(self) -> Self:
        self.connection.ensure_connection()
        link = self.connection.connection
        self._restore = ExitStack()
        self._restore.enter_context(link.waiting(settings.DB_STATEMENT_TIMEOUT_S, math.inf))
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        with self._restore:
            super().__exit__(*exception)


class DatabaseWrapper(base.DatabaseWrapper):
    Database = SimpleNamespace(**vars(psycopg) | {"connect": Connection.connect})  # type: ignore[assignment]
    SchemaEditorClass = SchemaEditor
    pool: Any

    def __init__(self, settings_dict: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if pool := settings_dict["OPTIONS"].get("pool"):
            settings_dict["OPTIONS"]["pool"] = {**({} if pool is True else pool), "connection_class": Connection}
        super().__init__(settings_dict, *args, **kwargs)

    def get_new_connection(self, conn_params: dict[str, Any]) -> Connection:
        link: Connection = super().get_new_connection(conn_params)
        if not (pool := self.pool):
            link.timeout = short_timeout()
        elif not _is_sound(link, conn_params):
            # What befell one has befallen the others. The pool's own check would find that out one wait at a time.
            link.close()
            pool.drain()
            pool.putconn(link)
            link = super().get_new_connection(conn_params)
        return link

    def ensure_connection(self) -> None:
        """A thread that keeps its connection, as beat does, gets a new one once that is lost."""
        if self.connection is not None and self.connection.closed and self.autocommit:
            self.close()
        super().ensure_connection()


def _is_sound(link: Connection, params: dict[str, Any]) -> bool:
    global _read_only_at
    try:
        with link.waiting(short_timeout(), link.statement_timeout):
            ConnectionPool.check_connection(link)
        if not is_read_only(link):
            return True
        _read_only_at = time.monotonic()
        with BasicConnection.connect(**params) as new:
            return is_read_only(new)  # then the old one is as good as any, and still serves reads
    except psycopg.Error:
        return False
