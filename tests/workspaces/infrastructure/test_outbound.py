"""Other addresses are only ever judged. The one server that is called is this module's own, on loopback."""

import contextlib
import gzip
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address

import httpx
import pytest

from workspaces.errors import Refused
from workspaces.infrastructure import outbound


class Agent(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers["Host"]))
        self.send_response(302 if self.path == "/redirect" else 200)
        self.send_header("Location", "/elsewhere")
        if self.path == "/compressed":
            self.send_header("Content-Encoding", "gzip")
        self.end_headers()
        self.wfile.write(gzip.compress(b"hello") if self.path == "/compressed" else b"hello")
        with contextlib.suppress(OSError):
            while self.path == "/drip" and not self.server.closing.wait(0.02):
                self.wfile.write(b".")

    def log_message(self, *args):
        pass


@pytest.fixture
def server(settings):
    settings.ALLOWED_NETWORKS = ["127.0.0.0/8"]
    with ThreadingHTTPServer(("127.0.0.1", 0), Agent) as server:
        server.requests, server.closing, server.url = [], threading.Event(), f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def names(monkeypatch):
    """Stands in for DNS: a name's next answers."""
    answers, lookup = {}, socket.getaddrinfo

    def resolve(host, *args, **kwargs):
        if host.endswith(b".test") and not answers.get(host):
            raise socket.gaierror("no such name")
        return lookup(answers[host].pop(0) if host in answers else host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return answers


@pytest.mark.parametrize("address", ["169.254.0.7", "fe80::7", "::ffff:169.254.0.7", "64:ff9b::169.254.0.7", "0.0.0.0"])
def test_link_local_is_refused_even_when_listed(settings, address):
    settings.ALLOWED_NETWORKS = ["0.0.0.0/0", "::/0"]
    assert "never" in outbound.why_blocked(ip_address(address))


@pytest.mark.parametrize("address", ["127.0.0.1", "::1", "10.1.2.3", "100.64.0.1", "fd00::1", "::ffff:192.168.0.1"])
def test_private_addresses_must_be_listed(settings, address):
    settings.ALLOWED_NETWORKS = []
    assert "MOLECULE_ALLOWED_NETWORKS" in outbound.why_blocked(ip_address(address))
    settings.ALLOWED_NETWORKS = ["0.0.0.0/0", "::/0"]
    assert outbound.why_blocked(ip_address(address)) == ""


@pytest.mark.parametrize("url", ["ftp://127.0.0.1", "http://", "http://127.0.0.1:99999", "http://[", "http://\x01"])
def test_a_malformed_url_is_refused(server, url):
    with pytest.raises(Refused, match="url"):
        outbound.check(url)


def test_every_route_that_stores_a_url_checks_it_in_any_spelling(api, make_workspace, server, settings):
    settings.ALLOWED_NETWORKS = []
    agent = make_workspace(external=True)
    for host in ("127.0.0.1", "localhost", "2130706433", "[::ffff:127.0.0.1]"):
        body = {"name": "a", "external": True, "id": agent.id, "url": f"HTTP://{host}:{server.server_port}"}
        answers = [api.post(path, body) for path in ("/workspaces", "/registry/register", "/registry/update-card")]
        for answer in (*answers, api.patch(f"/workspaces/{agent.id}", body)):
            assert "MOLECULE_ALLOWED_NETWORKS" in answer.json()["error"]
    assert server.requests == []


def test_a_name_is_judged_again_at_each_connection(server, names, settings):
    url = f"http://agent.test:{server.server_port}"
    outbound.check(url)
    with pytest.raises(httpx.ConnectError, match="does not resolve"):
        outbound.request("GET", url)
    names[b"agent.test"], settings.ALLOWED_NETWORKS = ["127.0.0.1"], []
    with pytest.raises(outbound.Blocked, match=r"agent\.test is at 127\.0\.0\.1"):
        outbound.request("GET", url)
    assert server.requests == []


def test_the_address_that_was_judged_is_the_one_connected_to(server, names):
    names[b"agent.test"] = ["127.0.0.1"]  # a second lookup would fail
    assert outbound.request("GET", f"http://agent.test:{server.server_port}").text == "hello"
    assert server.requests == [("/", f"agent.test:{server.server_port}")]


def test_a_redirect_is_not_followed(server):
    assert outbound.request("GET", f"{server.url}/redirect").status_code == 302
    assert len(server.requests) == 1


def test_an_answer_is_bounded_in_size_and_time(server):
    with pytest.raises(outbound.BadAnswer, match="longer than 4 bytes"):
        outbound.request("GET", server.url, max_bytes=4)
    with pytest.raises(outbound.BadAnswer, match="compressed"):
        outbound.request("GET", f"{server.url}/compressed")
    with pytest.raises(httpx.TimeoutException):
        outbound.request("GET", f"{server.url}/drip", timeout=0.3)
