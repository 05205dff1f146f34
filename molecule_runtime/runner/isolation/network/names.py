"""Answers a strict runner's DNS questions. Only allowed names are looked up, so that no question carries data out."""

import socket
import struct
from collections import defaultdict
from contextlib import suppress
from ipaddress import ip_address

from molecule_runtime.runner.isolation.network.hosts import Allowed

HEADER_BYTES, MOST_ANSWERS, LIFE_S = 12, 8, 30
FAMILIES = {1: 4, 28: 6}  # the IP version that each type of question asks for
ANSWERED, FAILED, NO_SUCH_NAME = 0x8180, 2, 3


class Names:
    def __init__(self, allowed: Allowed) -> None:
        self.allowed = allowed
        self.known: defaultdict[str, set[str]] = defaultdict(set)  # by address: the names that led there

    def allows(self, address: str, port: int) -> bool:
        """Tell whether a connection is allowed, by its address or by a name of that."""
        if not self._known_to_allow(address, port):
            for name in self.allowed.names_for(port):  # the runner may have found it in /etc/hosts
                with suppress(OSError):
                    self._look_up(name)
        return self._known_to_allow(address, port)

    def answer(self, query: bytes) -> tuple[bytes, str]:
        """Return the reply, and the name if it is refused. Raises `LookupError` or `ValueError` for a broken query."""
        labels, end = [], HEADER_BYTES
        while length := query[end]:
            labels.append(query[end + 1 : (end := end + 1 + length)].decode("ascii"))
        name, kind = ".".join(labels), int.from_bytes(query[end + 1 : end + 3])
        refused = "" if self.allowed.name(name) else name
        try:
            status, found = (NO_SUCH_NAME, []) if refused else (0, self._look_up(name))
        except socket.gaierror as error:
            status, found = FAILED if error.errno == socket.EAI_AGAIN else NO_SUCH_NAME, []
        packed = [each.packed for each in map(ip_address, found) if each.version == FAMILIES.get(kind)][:MOST_ANSWERS]
        header = query[:2] + struct.pack("!5H", ANSWERED | status, 1, len(packed), 0, 0)
        records = (struct.pack("!3HIH", 0xC000 | HEADER_BYTES, kind, 1, LIFE_S, len(each)) + each for each in packed)
        return header + query[HEADER_BYTES : end + 5] + b"".join(records), refused

    def _known_to_allow(self, address: str, port: int) -> bool:
        return any(self.allowed.connection(host, port) for host in (address, *self.known.get(address, ())))

    def _look_up(self, name: str) -> list[str]:
        addresses = [str(found[4][0]) for found in socket.getaddrinfo(name.encode(), None, type=socket.SOCK_STREAM)]
        for address in addresses:
            self.known[address].add(name)
        return addresses
