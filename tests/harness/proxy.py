"""A loopback proxy in front of a test's own Postgres or Valkey, which can silently stop forwarding.

def test_something(fleet, postgres_proxy):
    fleet.worker(**postgres_proxy.env)
    postgres_proxy.freeze_open()
"""

import socket
import threading
from contextlib import suppress

import pytest


class Link:
    """One connection. While it is frozen it stays open, and holds back whatever either end sends, a close too."""

    def __init__(self, client, server):
        self.client, self.server = client, server
        self.flowing = threading.Event()

    def close(self):
        for end in (self.client, self.server):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
        self.flowing.set()


class Proxy:
    """`upstream` is the path of a Unix socket, or `(host, port)`. `env` puts a process behind the proxy."""

    def __init__(self, upstream, variable="", url=""):
        self.upstream = upstream
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=512)
        self.port = self._listener.getsockname()[1]
        self.url = url.format(port=self.port)
        self.env = {variable: self.url}
        self._links = set()
        self._lock = threading.Lock()
        self._freezes_new = False
        self._last_words = None
        threading.Thread(target=self._accept, daemon=True).start()

    @classmethod
    def to_postgres(cls, postgres):
        url = f"postgresql://molecule:{postgres.password}@127.0.0.1:{{port}}/postgres?sslmode=disable"
        return cls(postgres.sockets / ".s.PGSQL.5432", "DATABASE_URL", url)

    @classmethod
    def to_valkey(cls, valkey):
        return cls(valkey.socket, "REDIS_URL", f"redis://:{valkey.password}@127.0.0.1:{{port}}/0")

    @property
    def connections(self):
        """How many are open."""
        return len(self._links)

    def freeze_open(self):
        """Freeze the connections that are open now. New ones work."""
        with self._lock:
            for link in self._links:
                link.flowing.clear()

    def freeze_all(self):
        """Freeze the open connections, and each new one as it is accepted."""
        with self._lock:
            self._freezes_new = True
        self.freeze_open()

    def freeze_after(self, words):
        """Freeze the next connection whose client sends these bytes. The server gets them; its answer is lost."""
        self._last_words = words

    def thaw(self):
        """Deliver what was held back, and forward again."""
        with self._lock:
            self._freezes_new = False
            for link in self._links:
                link.flowing.set()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for link in list(self._links):
            link.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        over_tcp = isinstance(self.upstream, tuple)
        link = Link(client, socket.socket(socket.AF_INET if over_tcp else socket.AF_UNIX))
        with self._lock:
            self._links.add(link)
            if not self._freezes_new:
                link.flowing.set()
        with suppress(OSError):
            link.server.connect(self.upstream if over_tcp else str(self.upstream))
            answers = threading.Thread(target=self._forward, args=(link, link.server, client), daemon=True)
            answers.start()
            self._forward(link, client, link.server)
            answers.join()
        with self._lock:
            self._links.discard(link)
        link.close()

    def _forward(self, link, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                link.flowing.wait()
                if source is link.client and (words := self._last_words) and words in data:
                    self._last_words = None
                    link.flowing.clear()
                sink.sendall(data)
        link.flowing.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


@pytest.fixture
def postgres_proxy(servers):
    with Proxy.to_postgres(servers.postgres) as proxy:
        yield proxy


@pytest.fixture
def valkey_proxy(servers):
    with Proxy.to_valkey(servers.valkey) as proxy:
        yield proxy
