"""A Redis that falls silent, or is not who it claims to be."""

import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import kombu
import pytest
import redis

from delegations.models import Delegation
from molecule.settings import environment
from tests.harness import wait_until
from tests.harness.agents import endings, settled
from workspaces.infrastructure import broker


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """Signed by itself, for the name `localhost`."""
    pem = tmp_path_factory.mktemp("tls") / "localhost.pem"
    options = "-x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=localhost"
    options += " -addext subjectAltName=DNS:localhost"
    subprocess.run(["openssl", "req", *options.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True)
    return pem


def as_celery(url):
    address, tls = environment.for_kombu(url)
    with kombu.Connection(address, ssl=tls, transport_options={"socket_timeout": 2}) as link:
        link.transport.create_channel(link.transport)


def as_health(url):
    with broker.client() as client:
        client.ping()


@pytest.mark.parametrize("connect", [as_celery, as_health])
@pytest.mark.parametrize(
    ("address", "trusted"),
    [
        ("localhost:{port}/0", False),
        ("localhost:{port}/0?ssl_cert_reqs=CERT_REQUIRED", False),
        ("localhost:{port}/0?ssl_ca_certs={pem}", True),
        ("localhost:{port}/0?ssl_ca_certs={pem}&ssl_cert_reqs=CERT_REQUIRED&ssl_min_version=771", True),
        ("127.0.0.1:{port}/0?ssl_ca_certs={pem}", False),
        ("127.0.0.1:{port}/0?ssl_ca_certs={pem}&ssl_check_hostname=no", True),
        ("127.0.0.1:{port}/0?ssl_cert_reqs=none", True),
        ("127.0.0.1:{port}/0?ssl_cert_reqs=CERT_NONE", True),
    ],
)
def test_rediss_gives_its_password_only_to_a_server_that_the_url_trusts(
    certificate, monkeypatch, settings, connect, address, trusted
):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate)

    def overhear():
        with server, suppress(OSError), tls.wrap_socket(server.accept()[0], server_side=True) as link:
            return link.recv(4096)
        return b""

    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(10)
    monkeypatch.setenv("URL", "rediss://:hunter2@" + address.format(port=server.getsockname()[1], pem=certificate))
    settings.REDIS_URL = environment.redis_url("URL")
    with ThreadPoolExecutor(1) as thread:
        heard = thread.submit(overhear)
        with pytest.raises(redis.ConnectionError):
            connect(settings.REDIS_URL)
    assert (b"hunter2" in heard.result()) == trusted


@pytest.mark.slow
def test_every_process_outlives_a_silent_drop_of_its_connections_to_redis(fleet, valkey_proxy, workspace):
    fleet.env |= valkey_proxy.env
    processes = [fleet.beat(), fleet.control(), fleet.worker(), web := fleet.web()]

    def work():
        answer = web.client.post("/delegations", json={"target_id": str(workspace.id), "task": "work"})
        return endings(settled(Delegation.objects.get(pk=answer.json()["id"]), 25))

    assert work() == ["ok"]
    wait_until(lambda: web.client.get("/health").status_code == 200)
    valkey_proxy.freeze_open()
    assert work() == ["ok"]
    wait_until(lambda: web.client.get("/health").status_code == 200, 20)
    assert all(process.running for process in processes)
