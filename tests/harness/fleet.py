"""Real platform processes on this pytest process's servers."""

import itertools
import os
import signal
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import redis
from django.db import OperationalError, connection, transaction
from django.utils.functional import cached_property

from molecule.stack import processes
from molecule.stack.address import LOOPBACK_NETWORKS, Address
from tests.harness.waiting import alive, wait_until
from tests.settings import ENVIRONMENT

ROOT = Path(__file__).parents[2]
FILLED_BY_MIGRATE = ("django_content_type", "auth_permission")


def minimal_environment(home):
    """All that a process under test gets from this machine."""
    return {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), "/usr/local/bin", os.defpath]),
        "HOME": str(home),
        "LANG": "C.UTF-8",
        "PYTHONPATH": str(ROOT),
        "PYTHONUNBUFFERED": "1",
    }


class Handle:
    """A started process. It may still be importing: call `wait_ready()` where that matters."""

    def __init__(self, child):
        self.child = child
        self.name = child.name
        self._seen = set()
        child.start()
        self.pid = child.pid

    @property
    def log(self):
        return self.child.log

    @property
    def running(self):
        return self.child.running

    def wait_ready(self):
        self.child.wait_ready()
        return self

    def kill(self):
        """SIGKILL this process alone, and return once it is dead."""
        self._signal(signal.SIGKILL)
        self.wait()

    def restart(self):
        """Start it again, once it is dead."""
        self.child.start()
        self.pid = self.child.pid

    def terminate(self):
        """Send SIGTERM and return at once."""
        self._signal(signal.SIGTERM)

    def freeze(self):
        self._signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(self.pid).status() == psutil.STATUS_STOPPED)

    def thaw(self):
        self._signal(signal.SIGCONT)

    def wait(self, timeout=60):
        """The exit status."""
        return self.child.wait(timeout)

    def descendants(self):
        """Its live children and theirs, as psutil.Process objects."""
        found = psutil.Process(self.pid).children(recursive=True) if self.running else []
        self._seen.update(found)
        return [process for process in found if alive(process)]

    def close(self):
        self.kill()
        for process in self._seen:
            with suppress(psutil.NoSuchProcess):  # psutil refuses an id that has been reused
                process.kill()

    def _signal(self, signum):
        self.descendants()  # remembered, so that close() finds them once they are orphans
        self.child.send(signum)


class WebHandle(Handle):
    @property
    def url(self):
        return self.child.address.url

    @cached_property
    def client(self):
        headers = {"Authorization": f"Bearer {self.child.env['ADMIN_TOKEN']}"}
        return httpx.Client(base_url=self.url, headers=headers, timeout=90, trust_env=False)

    def close(self):
        if "client" in vars(self):
            self.client.close()
        super().close()


class Fleet:
    """Starts processes on request. Keyword arguments are environment variables, laid over `env`."""

    def __init__(self, servers, folder):
        self.servers = servers
        self.folder = folder
        self.handles = []
        self.env = {
            **minimal_environment(folder),
            **ENVIRONMENT,
            "DJANGO_SETTINGS_MODULE": "molecule.settings",
            "MOLECULE_ALLOWED_NETWORKS": LOOPBACK_NETWORKS,
        }
        self._numbers = itertools.count(1)

    def worker(self, concurrency=4, **env):
        return self._start(Handle, processes.Worker, env, concurrency)

    def control(self, **env):
        return self._start(Handle, processes.Control, env)

    def beat(self, **env):
        return self._start(Handle, processes.Beat, env)

    def web(self, port=0, **env):
        """Returns once it listens, so start it after the others and they all load at the same time."""
        address = Address.free(port=port)
        env.setdefault("PLATFORM_URL", self.env.get("PLATFORM_URL", address.url))
        return self._start(WebHandle, processes.Web, env, address).wait_ready()

    @contextmanager
    def postgres_down(self, crash=False):
        """`crash` skips the shutdown checkpoint, so that the restart replays the log."""
        connection.close()
        connection.close_pool()
        if crash:
            self.servers.postgres.send(signal.SIGQUIT)
            self.servers.postgres.wait()
        with self._down(self.servers.postgres):
            yield

    def valkey_down(self):
        return self._down(self.servers.valkey)

    def restart_postgres(self, crash=False):
        with self.postgres_down(crash):
            pass

    def restart_valkey(self):
        with self.valkey_down():
            pass

    def flush_valkey(self):
        flush_valkey(self.servers)

    def close(self):
        for handle in self.handles:
            handle.close()

    @contextmanager
    def _down(self, server):
        server.stop()
        try:
            yield
        finally:
            server.start()
            server.wait_ready()

    def _start(self, handle_class, process_class, env, *arguments):
        name = f"{process_class.__name__.lower()}-{next(self._numbers)}"
        env = {key: str(value) for key, value in (self.env | env).items()}
        self.handles.append(handle_class(process_class(name, env, self.folder, *arguments)))
        return self.handles[-1]


def flush_valkey(servers):
    with redis.Redis.from_url(servers.valkey.url) as valkey:
        valkey.flushall()


def delete_rows(keep=()):
    """Empty the tables, except those whose names start with one of `keep`.

    Django's `flush` takes ten times as long: it gives every table and index a new file, and makes the permissions anew.
    """
    tables = [
        connection.ops.quote_name(table)
        for table in connection.introspection.django_table_names(only_existing=True, include_views=False)
        if not table.startswith((*FILLED_BY_MIGRATE, *keep))
    ]

    def deleted():
        with suppress(OperationalError), transaction.atomic(), connection.cursor() as cursor:
            # We give way before the deadlock detector would pick one of the live processes.
            cursor.execute("SET LOCAL lock_timeout = '100ms'; SET LOCAL session_replication_role = replica")
            cursor.execute(f"LOCK {', '.join(tables)} IN EXCLUSIVE MODE")
            cursor.execute("; ".join(f"DELETE FROM {table}" for table in tables))
            return True

    wait_until(deleted)
