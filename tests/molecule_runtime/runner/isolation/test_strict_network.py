import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from molecule_runtime.kernel.ending import Reason
from molecule_runtime.runner.isolation.network.hosts import Allowed, Entry
from molecule_runtime.runner.isolation.network.names import Names
from tests.harness import wait_until

BODY = bytes(range(256)) * 4096


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(BODY)

    def log_message(self, *_): ...


@pytest.fixture(scope="module")
def _server():
    """It is two hosts on one port, since all of 127/8 is this machine."""
    first = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    second = ThreadingHTTPServer(("127.0.0.2", first.server_port), Handler)
    first.asked = second.asked = []
    for server in (first, second):
        server.socket.listen(64)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield first
    for server in (first, second):
        server.shutdown()
        server.server_close()


@pytest.fixture
def server(_server):
    _server.asked.clear()
    return _server


@pytest.fixture
def strict(start):
    def strict(code, *hosts, **more):
        return start(code, isolation="strict", allow_hosts=list(hosts), **more).ending()

    return strict


def test_every_kind_of_client_reaches_an_allowed_host(strict, server):
    code = f"""
        import urllib.request, httpx
        url = "http://localhost:{server.server_port}"
        async with httpx.AsyncClient(verify=False) as client:
            bodies = [got.content for got in await asyncio.gather(*(client.get(url + "/httpx") for _ in range(8)))]
        bodies.append(urllib.request.urlopen(url + "/urllib").read())
        subprocess.run(["git", "ls-remote", url + "/git"], capture_output=True)
        return {{body == bytes(range(256)) * 4096 for body in bodies}}
    """
    ending = strict(code, "localhost")
    assert ending.result == "{True}", ending.detail
    assert {path.split("/")[1] for path in server.asked} == {"httpx", "urllib", "git"}


@pytest.mark.parametrize("allowed", ["127.0.0.2", "127.0.0.1:1"])
def test_another_host_or_port_is_refused_and_the_log_says_why(strict, server, allowed, caplog):
    caplog.set_level("INFO")
    ending = strict(f"import socket; socket.create_connection(('127.0.0.1', {server.server_port}))", allowed)
    assert (ending.reason, "ConnectionRefusedError" in ending.detail) == (Reason.ERROR, True)
    wait_until(lambda: f"127.0.0.1:{server.server_port} is not in its allow_hosts" in caplog.text)


def test_python_code_is_told_why_a_name_is_refused(strict):
    ending = strict("import urllib.request; urllib.request.urlopen('http://other.invalid')", "*.allowed.invalid")
    assert "isolation is strict, and other.invalid is not in its allow_hosts" in ending.detail


def test_the_questions_of_programs_end_at_the_relay(strict, caplog):
    caplog.set_level("INFO")
    assert strict("return subprocess.run(['getent', 'hosts', 'secret.invalid']).returncode").result == "2"
    assert "secret.invalid is not in its allow_hosts" in caplog.text


@pytest.mark.parametrize(("isolation", "arrived"), [("strict", b"marker"), ("none", b"leak")])
def test_udp_is_no_way_out_even_to_an_allowed_host(start, isolation, arrived):
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        code = f"import socket; return socket.socket(type=2).sendto(b'leak', {receiver.getsockname()})"
        assert start(code, isolation=isolation, allow_hosts=["127.0.0.1"]).ending().result == "4"
        receiver.sendto(b"marker", receiver.getsockname())
        assert receiver.recv(16) == arrived


def test_a_fallback_model_is_reached_and_a_server_that_is_down_refuses_as_usual(strict, server):
    with socket.socket() as down:
        down.bind(("127.0.0.1", 0))
        addresses = {"OPENAI_BASE_URL": down.getsockname(), "VLLM_BASE_URL": ("127.0.0.2", server.server_port)}
        secrets = {name: f"http://{host}:{port}" for name, (host, port) in addresses.items()}
        code = f"import socket; return [socket.socket().connect_ex(to) for to in {list(addresses.values())}]"
        ending = strict(code, secrets=secrets, spec={"model": "openai:a"}, fallback_models=["vllm:b"])
    assert ending.result == "[111, 0]"


def test_its_own_servers_terminals_and_multiprocessing_work(strict):
    code = """
        import multiprocessing, socket
        with socket.create_server(("127.0.0.1", 0)) as own, socket.create_connection(own.getsockname()) as link:
            link.send(b"own")
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return own.accept()[0].recv(3), pool.apply(abs, [-1]), len(os.openpty())
    """
    ending = strict(code)
    assert ending.result == "(b'own', 1, 2)", ending.detail


def test_an_allowed_name_is_answered_and_its_address_is_then_allowed():
    question = b"id\1\0\0\1" + bytes(6) + b"\x09localhost\0\0\1\0\1"
    reply, refused = (names := Names(Allowed(["localhost:80"]))).answer(question)
    assert (reply[:4], reply[-4:], refused) == (b"id\x81\x80", bytes([127, 0, 0, 1]), "")
    assert [names.allows("127.0.0.1", port) for port in (80, 81)] == [True, False]


@pytest.mark.parametrize(
    ("entry", "covered", "not_covered"),
    [
        ("Example.com.", "example.COM", "www.example.com"),
        ("*.example.com", "a.b.example.com", "badexample.com"),
        ("10.0.0.0/8:443", "10.1.2.3", "11.0.0.1"),
        ("[::1]:443", "::1", "127.0.0.1"),
        ("fd00::/8", "fd00::1", "fe80::1"),
        ("bücher.example", "xn--bcher-kva.example", "bucher.example"),
    ],
)
def test_what_an_entry_covers(entry, covered, not_covered):
    assert [Allowed([entry]).connection(host, 443) for host in (covered, not_covered)] == [True, False]


@pytest.mark.parametrize("entry", ["", "*", "https://a.com", "a.com/path", "a.com:0", "a.com:70000", "a b", "1.2.3"])
def test_a_bad_entry_is_refused(entry):
    with pytest.raises(ValueError, match="is not a name"):
        Entry.parse(entry)
