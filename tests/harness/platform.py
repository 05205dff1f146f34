"""A whole platform that consecutive tests share, because starting processes is what makes a suite slow."""

from molecule.stack.address import Address
from tests.harness.fleet import Fleet, delete_rows, flush_valkey

# Filled by the processes as they start, and not again.
KEPT_TABLES = ("django_celery_beat_", "delegations_worker")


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
        delete_rows(keep=KEPT_TABLES)

    def stop(self):
        if self.fleet:
            self.fleet.close()
            self.fleet = None
            delete_rows()
