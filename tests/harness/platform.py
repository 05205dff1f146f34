"""A whole platform that consecutive tests share, because starting processes is what makes a suite slow."""

from django.core.management import call_command
from django.db import OperationalError, connection, transaction

from molecule.stack.address import Address
from tests.harness.fleet import Fleet, flush_valkey
from tests.harness.waiting import wait_until

# Filled by migrations or by the processes as they start, and not again.
KEPT_TABLES = ("django_celery_beat_", "django_content_type", "auth_permission", "auth_group", "delegations_worker")


class Platform:
    """Web, beat, the control worker and one turn worker. A test that kills or reconfigures them wants `fleet`."""

    def __init__(self, servers, tmp_path_factory):
        self.servers = servers
        self.tmp_path_factory = tmp_path_factory
        self.fleet = None

    @property
    def handles(self):
        return self.fleet.handles if self.fleet else []

    def ensure_running(self):
        if self.fleet and all(handle.running for handle in self.handles):
            return
        self.stop()
        flush_valkey(self.servers)
        address = Address.free()
        self.fleet = Fleet(self.servers, self.tmp_path_factory.mktemp("platform"))
        self.fleet.env["PLATFORM_URL"] = self.url = address.url
        self.worker = self.fleet.worker(concurrency=16)
        self.control = self.fleet.control()
        self.beat = self.fleet.beat()
        self.web = self.fleet.web(address.port)
        self.client = self.web.client
        for handle in self.handles:
            handle.wait_ready()

    def clear(self):
        self.client.cookies.clear()
        wait_until(self._delete_rows)

    def stop(self):
        if self.fleet:
            self.fleet.close()
            self.fleet = None
            call_command("flush", interactive=False, verbosity=0)

    def _delete_rows(self):
        tables = [
            connection.ops.quote_name(table)
            for table in connection.introspection.django_table_names(only_existing=True, include_views=False)
            if not table.startswith(KEPT_TABLES)
        ]
        try:
            with transaction.atomic(), connection.cursor() as cursor:
                # We give way before the deadlock detector would pick one of the live processes.
                cursor.execute("SET LOCAL lock_timeout = '100ms'; SET LOCAL session_replication_role = replica")
                cursor.execute(f"LOCK {', '.join(tables)} IN EXCLUSIVE MODE")
                cursor.execute("; ".join(f"DELETE FROM {table}" for table in tables))
        except OperationalError:
            return False
        return True
