"""The processes of either version, each started by itself, on a database of their own."""

import psycopg

from molecule.stack.processes import Prepare
from tests.harness.fleet import Fleet, flush_valkey
from tests.system.upgrade.release import as_release

DATABASE = "upgrade"


class Deployment(Fleet):
    """It starts processes of the release while `release_python` is set, and of this version otherwise."""

    def __init__(self, servers, folder):
        super().__init__(servers, folder)
        self.release_python = None
        self.url = f"{servers.postgres.url.rpartition('/')[0]}/{DATABASE}"
        self.env |= {
            "DATABASE_URL": self.url,
            "MOLECULE_DATA_DIR": str(folder / "data"),
            "MOLECULE_ADMIN_PASSWORD": "dummy-password",
            "MOLECULE_WARM_RUNTIMES": "builtin",
        }
        flush_valkey(servers)
        self._on_the_server(f"CREATE DATABASE {DATABASE}")

    def migrate(self):
        self._of_its_version(Prepare("migrate", self.env, self.folder)).run("failed")

    def execute(self, statement, *params):
        """Returns its rows, if it has any."""
        with psycopg.connect(self.url, autocommit=True) as database:
            cursor = database.execute(statement, params or None)
            return cursor.fetchall() if cursor.description else []

    def close(self):
        super().close()
        self._on_the_server(f"DROP DATABASE {DATABASE} WITH (FORCE)")

    def _on_the_server(self, statement):
        with psycopg.connect(self.servers.postgres.url, autocommit=True) as server:
            server.execute(statement)

    def _of_its_version(self, child):
        return as_release(child, self.release_python) if self.release_python else child

    def _start(self, handle_class, *arguments):
        return super()._start(lambda child: handle_class(self._of_its_version(child)), *arguments)
