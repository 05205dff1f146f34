"""The process that carries a strict runner's allowed connections, and no others, to the host's network."""

import errno
import os
import select
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

from molecule_runtime.runner.isolation.linux import seccomp
from molecule_runtime.runner.isolation.linux.calls import call
from molecule_runtime.runner.isolation.network.hosts import Allowed, refusal
from molecule_runtime.runner.isolation.network.names import Names

PROMPT_S = 0.1  # a connection that fails sooner fails in the runner's `connect`; a slower one is closed afterwards
CONNECT_S, ACCEPT_S = 30, 1
IP_FREEBIND = 15


class Relay:
    def __init__(self, allowed: Allowed, attempts: int, namespace: int, questions: socket.socket) -> None:
        self.names, self.attempts, self.questions = Names(allowed), attempts, questions
        # A socket belongs to the namespace of the thread that made it.
        self.inside = ThreadPoolExecutor(1, initializer=call, initargs=("setns", namespace, 0))
        self.listening = threading.Lock()
        self.refused: set[str] = set()

    def serve(self) -> None:
        """Serve until the runner and all that it started have ended."""
        _in_thread(self._take_questions)
        poller = select.poll()
        poller.register(self.attempts, select.POLLIN)
        while poller.poll()[0][1] == select.POLLIN:
            with suppress(FileNotFoundError):  # its thread was interrupted or killed
                _in_thread(self._connect, seccomp.receive(self.attempts))

    def _take_questions(self) -> None:
        while True:
            _in_thread(self._answer, *self.questions.recvfrom(512))

    def _answer(self, query: bytes, sender: tuple[str, int]) -> None:
        with suppress(LookupError, ValueError):
            reply, refused = self.names.answer(query)
            if refused:
                self._report(refused)
            self.questions.sendto(reply, sender)

    def _connect(self, attempt: seccomp.Attempt) -> None:
        try:
            link = self._link(attempt)
        except OSError as error:
            return seccomp.answer(self.attempts, attempt, error.errno or errno.ECONNABORTED)
        if link is None:
            return seccomp.answer(self.attempts, attempt)
        inner, outer = link
        with inner, outer:
            if _is_settled(outer, CONNECT_S):
                for end in link:
                    end.setblocking(True)
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                outer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                back = _in_thread(_copy, outer, inner)
                _copy(inner, outer)
                back.join()
        return None

    def _link(self, attempt: seccomp.Attempt) -> tuple[socket.socket, socket.socket] | None:
        """Return the two ends of a connection to carry, or None if the attempt stays within the namespace."""
        if not (target := _tcp_target(attempt)):
            return None
        host, port = target
        family, address = socket.AF_INET if host.version == 4 else socket.AF_INET6, (str(host), port)
        if self._has_own_server(family, address):
            return None
        if not self.names.allows(*address):
            self._report(f"{host}:{port}" if host.version == 4 else f"[{host}]:{port}")
            # On loopback, a program may be waiting for a server of its own to start.
            raise OSError(errno.ECONNREFUSED if host.is_loopback or host.is_unspecified else errno.EACCES, "refused")
        outer = socket.socket(family)
        outer.setblocking(False)
        error = outer.connect_ex(address)
        if error == errno.EINPROGRESS:
            error = outer.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) if _is_settled(outer, PROMPT_S) else 0
        if error:
            raise OSError(error, "unreachable")
        with self.listening, self._listen(family, address) as listener:
            seccomp.answer(self.attempts, attempt)
            return listener.accept()[0], outer

    def _has_own_server(self, family: int, address: tuple[str, int]) -> bool:
        try:
            with self.listening, self._listen(family, address):
                return False
        except OSError as error:
            return error.errno == errno.EADDRINUSE

    def _listen(self, family: int, address: tuple[str, int]) -> socket.socket:
        listener = self.inside.submit(socket.socket, family).result()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setsockopt(socket.SOL_IP, IP_FREEBIND, 1)
        listener.settimeout(ACCEPT_S)
        listener.bind(address)
        listener.listen()
        return listener

    def _report(self, host: str) -> None:
        """Say once what was refused, in the runner's output."""
        if host not in self.refused:
            self.refused.add(host)
            os.write(2, f"{refusal(host)}\n".encode())


def _tcp_target(attempt: seccomp.Attempt) -> tuple[IPv4Address | IPv6Address, int] | None:
    with suppress(OSError, ValueError, OverflowError):
        if os.getxattr(f"/proc/{attempt.thread}/fd/{attempt.descriptor}", "system.sockprotoname").startswith(b"TCP"):
            with Path(f"/proc/{attempt.thread}/mem").open("rb", buffering=0) as memory:
                given = os.pread(memory.fileno(), min(attempt.length, 24), attempt.address)
            host = ip_address(given[4:8] if given[:1] == bytes([socket.AF_INET]) else given[8:24])
            return getattr(host, "ipv4_mapped", None) or host, int.from_bytes(given[2:4])
    return None


def _is_settled(connecting: socket.socket, seconds: float) -> bool:
    poller = select.poll()
    poller.register(connecting, select.POLLOUT)
    return bool(poller.poll(seconds * 1000))


def _copy(source: socket.socket, sink: socket.socket) -> None:
    how = socket.SHUT_RDWR
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
        how = socket.SHUT_WR  # the other direction may go on
    with suppress(OSError):
        sink.shutdown(how)


def _in_thread(work: Callable[..., None], *arguments: object) -> threading.Thread:
    def run() -> None:
        with suppress(OSError):  # the runner has given up on it
            work(*arguments)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread
