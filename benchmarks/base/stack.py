"""A throwaway Postgres, with fsync on, a Valkey, and the platform's real processes on them."""

import os
import secrets
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

from django.core.management import call_command
from django.db import connection

from molecule.stack.processes import IMPORT_ROOT
from molecule.stack.servers import Postgres, Valkey, make_private
from molecule.stack.supervision.child import Child

C = TypeVar("C", bound=Child)


class Stack:
    def __init__(self) -> None:
        self.folder = Path(tempfile.gettempdir()) / f"molecule-bench-{secrets.token_hex(4)}"
        self.postgres, self.valkey = Postgres(self.folder), Valkey(self.folder)
        self.settings = {
            "DJANGO_SETTINGS_MODULE": "molecule.settings",
            "DATABASE_URL": self.postgres.url,
            "REDIS_URL": self.valkey.url,
            "MOLECULE_DATA_DIR": str(self.folder),
            "MOLECULE_SECRET_KEY": secrets.token_hex(32),
            "ADMIN_TOKEN": secrets.token_hex(16),
        }
        self._stops = ExitStack()

    def configure(self) -> None:
        os.environ.update(self.settings)

    @contextmanager
    def running(self) -> Iterator[Self]:
        """Migrated and empty. Afterwards all that was started is stopped, and the data is deleted."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with self._stops:
            make_private(self.folder)
            for folder in (self.folder, self.postgres.sockets):
                self._stops.callback(shutil.rmtree, folder, ignore_errors=True)
            for server in (self.valkey, self.postgres):
                self._start(server).wait_ready()
            self._stops.callback(lambda: (connection.close(), connection.close_pool()))  # type: ignore[attr-defined]
            call_command("migrate", verbosity=0, skip_checks=True)
            yield self

    def start(self, process: Callable[..., C], *arguments: Any, **env: str) -> C:
        """One of `molecule.stack.processes`, which may still be loading on return."""
        path = os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
        minimal = {"PATH": path, "HOME": str(self.folder), "LANG": "C.UTF-8", "PYTHONPATH": IMPORT_ROOT}
        name = f"{process.__name__.lower()}-{secrets.token_hex(2)}"
        return self._start(process(name, minimal | self.settings | env, self.folder, *arguments))

    def _start(self, child: C) -> C:
        child.start()
        self._stops.callback(child.stop)
        return child


def wait_until(condition: Callable[[], object], timeout: float = 120, every: float = 0.05) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"The benchmark was still waiting after {timeout} s.")
        time.sleep(every)


STACK = Stack()
