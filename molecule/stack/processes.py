"""The command line of each of the platform's processes, for `molecule up`, `molecule worker` and the tests alike."""

import secrets
import socket
import sys
from collections.abc import Mapping
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from molecule.stack.address import Address
from molecule.stack.supervision.child import Child

DEFAULT_CONCURRENCY = 100
CONTROL_CONCURRENCY = 8
READY_LINE = "Ready for work."
DJANGO = [sys.executable, "-m", "django"]
# Celery and uvicorn put their working folder first on the import path, where a user's `scheduler.py` would hide ours.
IMPORT_ROOT = str(Path(__file__).parents[2])
CELERY = [sys.executable, "-m", "celery", "--quiet", "--workdir", IMPORT_ROOT, "-A", "molecule"]


def worker_command(concurrency: int = DEFAULT_CONCURRENCY) -> list[str]:
    return _celery_worker("turns", "-X", "control", "-c", str(concurrency))


def _celery_worker(role: str, *options: str) -> list[str]:
    return [
        *(*CELERY, "worker", *options, "-n", f"{role}-{secrets.token_hex(3)}@%h"),
        *("--without-gossip", "--without-mingle", "--without-heartbeat", "--include", "molecule.stack.readiness"),
    ]


class Prepare(Child):
    """Runs once before the others: checks the servers, migrates, and makes the admin user."""

    def __init__(self, name: str, env: Mapping[str, str], folder: Path) -> None:
        super().__init__(name, [*DJANGO, "prepare"], env, folder)


class Web(Child):
    def __init__(self, name: str, env: Mapping[str, str], folder: Path, address: Address) -> None:
        self.address = address
        argv = [
            *(sys.executable, "-m", "uvicorn", "molecule.asgi:application", "--app-dir", IMPORT_ROOT),
            *("--host", address.host, "--port", str(address.port), "--no-access-log", "--no-server-header"),
            *("--timeout-graceful-shutdown", "2"),  # an event stream never ends by itself; its client reconnects
        ]
        super().__init__(name, argv, env, folder)

    def is_ready(self) -> bool:
        try:
            socket.create_connection((self.address.local_host, self.address.port), timeout=1).close()
        except OSError:
            return False
        return self.running

    def is_healthy(self) -> bool:
        connection = HTTPConnection(self.address.local_host, self.address.port, timeout=15)
        try:
            with closing(connection):
                connection.request("GET", "/health")
                return connection.getresponse().status != HTTPStatus.SERVICE_UNAVAILABLE
        except (OSError, HTTPException):
            return False


class Beat(Child):
    def __init__(self, name: str, env: Mapping[str, str], folder: Path) -> None:
        super().__init__(name, [*CELERY, "beat"], env, folder)


class CeleryWorker(Child):
    def is_ready(self) -> bool:
        return READY_LINE in self.log


class Control(CeleryWorker):
    def __init__(self, name: str, env: Mapping[str, str], folder: Path) -> None:
        super().__init__(name, _celery_worker("control", "-Q", "control", "-c", str(CONTROL_CONCURRENCY)), env, folder)


class Worker(CeleryWorker):
    stop_timeout = 30.0  # it gives its runners their grace period, then hands their turns on

    def __init__(self, name: str, env: Mapping[str, str], folder: Path, concurrency: int) -> None:
        super().__init__(name, worker_command(concurrency), env, folder)
