"""psycopg connections that never wait for the server without a limit.

TCP cannot see a proxy that stays connected and forwards nothing, and a plain timeout cannot tell that from a slow
statement. So a call that has heard nothing for a while asks the server, on a new connection, whether it is at work.
"""

import logging
import secrets
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self, TypeVar

import psycopg
from django.conf import settings
from psycopg.abc import PQGen
from psycopg.errors import DiskFull, ReadOnlySqlTransaction, _WaitTimeout

from workspaces.infrastructure import disk

logger = logging.getLogger(__name__)
T = TypeVar("T")

INTERVAL_S = 0.1  # psycopg's own, between its looks for Ctrl-C
IN_TRANSIT = 0.2  # the share of a timeout that an answer gets to arrive, once the server says that it has been sent

# By name, because a process id may be a pooler's invention, or another server's after a failover.
_SESSION = "FROM pg_stat_activity WHERE application_name = %s"
_AT_WORK = f"SELECT {_SESSION} AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client'"
_END = f"SELECT pg_terminate_backend(pid) {_SESSION}"


class NoAnswer(psycopg.OperationalError):
    """The connection was given up. As with any that is lost, a commit that was under way may have happened."""


class ReadOnly(psycopg.OperationalError):
    """The server takes no writes for now. psycopg counts that as an internal error, which nobody would wait out."""

    sqlstate = ReadOnlySqlTransaction.sqlstate


def is_read_only(link: psycopg.BaseConnection[Any]) -> bool:
    """The server reports both settings unasked, so this takes no round trip."""
    reported = link.pgconn.parameter_status
    return b"on" in (reported(b"default_transaction_read_only"), reported(b"in_hot_standby"))


class BasicConnection(psycopg.Connection[Any]):
    """Closes itself when a call takes longer than `timeout`."""

    timeout = 5.0

    def wait(self, gen: PQGen[T], interval: float = INTERVAL_S, timeout: float | None = None) -> T:
        if timeout is not None:
            return super().wait(gen, interval, timeout)
        try:
            try:
                return super().wait(gen, interval, self.timeout)
            except _WaitTimeout:
                return self._overdue(gen)
        except NoAnswer:
            self.pgconn.finish()
            raise
        except ReadOnlySqlTransaction as error:
            self.pgconn.finish()  # a session stays read-only when its server no longer is
            raise ReadOnly(f"The database is read-only: {error}") from None
        except DiskFull:
            disk.note_refusal(disk.DATABASE)
            raise

    def _overdue(self, gen: PQGen[T]) -> T:
        raise NoAnswer(f"The database did not answer within {self.timeout:g} s.")


class Connection(BasicConnection):
    """Waits past `timeout`, up to `statement_timeout`, while data flows or the server says that it is at work."""

    statement_timeout: float
    _params: dict[str, Any]
    _heard_at: float

    @classmethod
    def connect(cls, conninfo: str = "", **params: Any) -> Self:
        name = f"{params.get('application_name', 'molecule')[:40]} {secrets.token_hex(8)}"
        params["application_name"] = name.encode("ascii", "replace").decode()  # or the server would rewrite it
        link = super().connect(conninfo, **params)
        link.timeout, link.statement_timeout = settings.DB_TIMEOUT_S, settings.DB_STATEMENT_TIMEOUT_S
        link._params = {**params, "conninfo": conninfo}
        return link

    @contextmanager
    def waiting(self, timeout: float, statement_timeout: float) -> Iterator[None]:
        """Use other timeouts for a while."""
        before = self.timeout, self.statement_timeout
        self.timeout, self.statement_timeout = timeout, statement_timeout
        try:
            yield
        finally:
            self.timeout, self.statement_timeout = before

    def _overdue(self, gen: PQGen[T]) -> T:
        give_up_at = time.monotonic() + self.statement_timeout - self.timeout
        patience = 0.0
        at_work: bool | None = True
        while True:
            began = self._heard_at = time.monotonic()
            with suppress(_WaitTimeout):
                return self.wait(self._listening(gen), timeout=patience)
            if began > give_up_at:
                self._ask(_END)
                raise NoAnswer(f"A statement took longer than {self.statement_timeout:g} s.")
            if self._heard_at > began:
                patience, at_work = self.timeout, True
            elif at_work:
                at_work = self._ask(_AT_WORK)
                patience = self.timeout * (1 if at_work else IN_TRANSIT)
            else:
                break
        if at_work is not None:
            self._ask(_END)  # frees its locks, and keeps what we sent from arriving after it has been sent again
        logger.warning("A connection to the database fell silent, and is closed.", extra={"event": "database.silent"})
        raise NoAnswer(f"The database did not answer within {self.timeout:g} s.")

    def _listening(self, gen: PQGen[T]) -> Generator[Any, Any, T]:
        """Passes everything on, and notes when the socket was last ready. Closing this leaves `gen` as it is."""
        try:
            wanted = next(gen)
            while True:
                if ready := (yield wanted):
                    self._heard_at = time.monotonic()
                wanted = gen.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result

    def _ask(self, statement: str) -> bool | None:
        """Whether the statement finds this connection's session; None if the server cannot be asked either."""
        timeout = max(2, round(self.timeout))  # libpq's least
        same_server = {"host": self.info.host, "hostaddr": self.info.hostaddr or None, "port": self.info.port}
        params: dict[str, Any] = {**self._params, **same_server, "application_name": "molecule-check"}
        params.update(autocommit=True, connect_timeout=timeout)
        try:
            with BasicConnection.connect(**params) as other:
                other.timeout = timeout
                return bool(other.execute(statement, [self._params["application_name"]]).rowcount)
        except psycopg.Error:
            return None


class AsyncConnection(psycopg.AsyncConnection[Any]):
    """Closes itself when a call takes longer than `DB_TIMEOUT_S`. It is for LISTEN, which is never slow."""

    async def wait(self, gen: PQGen[T], interval: float = INTERVAL_S, timeout: float | None = None) -> T:
        if timeout is not None:
            return await super().wait(gen, interval, timeout)
        try:
            return await super().wait(gen, interval, settings.DB_TIMEOUT_S)
        except _WaitTimeout:
            self.pgconn.finish()
            raise NoAnswer(f"The database did not answer within {settings.DB_TIMEOUT_S:g} s.") from None
