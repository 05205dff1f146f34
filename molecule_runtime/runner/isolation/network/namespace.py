"""Moves a process into a network of its own, and starts its relay."""

import errno
import fcntl
import json
import os
import socket
import struct
import sys
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from molecule_runtime.runner.isolation.linux import seccomp
from molecule_runtime.runner.isolation.linux.calls import call
from molecule_runtime.runner.isolation.network.hosts import Allowed, refusal
from molecule_runtime.runner.isolation.network.relay import Relay

CLONE_NEWIPC, CLONE_NEWNET, SIOCSIFFLAGS, IFF_UP = 0x08000000, 0x40000000, 0x8914, 1
RTM_NEWROUTE, CREATE_AND_ACKNOWLEDGE, RTA_OIF, LOOPBACK = 24, 0x405, 4, 1
TABLE_LOCAL, BY_HAND, SCOPE_HOST, LOCAL = 255, 3, 254, 2


def start_relay(line: socket.socket, log: int) -> int:
    """Fork the relay of the process that has the other end of `line`, and return its id. It ends with that process."""
    if relay := os.fork():
        line.close()
        return relay
    try:
        os.dup2(log, 2)
        os.closerange(3, line.fileno())
        os.closerange(line.fileno() + 1, 1 << 20)
        attempts, users, network, questions = socket.recv_fds(line, 1, 4)[1]
        hosts = json.loads(line.makefile().readline())  # sent before that process has any agent code
        if not os.path.sameopenfile(users, os.open("/proc/self/ns/user", os.O_RDONLY)):
            call("setns", users, 0)
        Relay(Allowed(hosts), attempts, network, socket.socket(fileno=questions)).serve()
    finally:
        os._exit(0)  # from now on every `connect` fails


def enter(hosts: list[str], relay: socket.socket) -> None:
    with relay:
        call("unshare", CLONE_NEWNET | CLONE_NEWIPC)
        with socket.socket(type=socket.SOCK_DGRAM) as questions:
            fcntl.ioctl(questions, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
            _make_every_address_local(socket.AF_INET)
            with suppress(OSError):  # the kernel may have no IPv6
                _make_every_address_local(socket.AF_INET6)
            questions.bind(("", 53))
            namespaces = [os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in ("user", "net")]
            handed = [seccomp.watch_connections(), *namespaces, questions.detach()]
        socket.send_fds(relay, [b"N"], handed)
        relay.sendall(f"{json.dumps(hosts)}\n".encode())
    for descriptor in handed:
        os.close(descriptor)
    _explain_refusals(Allowed(hosts))


def _make_every_address_local(family: int) -> None:
    """Do as `ip route add local default dev lo`."""
    route = struct.pack("8BIHHI", family, 0, 0, 0, TABLE_LOCAL, BY_HAND, SCOPE_HOST, LOCAL, 0, 8, RTA_OIF, LOOPBACK)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(struct.pack("IHHII", 16 + len(route), RTM_NEWROUTE, CREATE_AND_ACKNOWLEDGE, 0, 0) + route)
        if error := -struct.unpack_from("i", kernel.recv(256), 16)[0]:
            raise OSError(error, f"adding a route: {os.strerror(error)}")


def _explain_refusals(allowed: Allowed) -> None:
    """Have Python code told why a name is not found. It is the namespace that enforces, and not this."""

    def check(event: str, arguments: tuple[Any, ...]) -> None:
        if event in ("socket.getaddrinfo", "socket.gethostbyname") and (host := arguments[0]):
            name = host.decode(errors="replace") if isinstance(host, bytes) else str(host)
            if not (_is_address(name) or name in ("localhost", socket.gethostname()) or allowed.name(name)):
                raise socket.gaierror(errno.EACCES, refusal(name))

    sys.addaudithook(check)


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(host))
    return False
