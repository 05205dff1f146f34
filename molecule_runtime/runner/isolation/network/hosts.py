"""Reads the entries of `allow_hosts`, and decides by them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import NamedTuple, Self

NAME = re.compile(r"(\*\.)?([a-z0-9_-]{1,63}\.)*(?![0-9]+$)[a-z0-9_-]{1,63}")
WITH_PORT = re.compile(r"(?:\[(?P<bracketed>.+)\]|(?P<plain>[^:]+))(?::(?P<port>[0-9]{1,5}))?")
FORMS = "a name, *.domain, an address or a network such as 10.0.0.0/8, with or without :port"


class Entry(NamedTuple):
    host: str | IPv4Network | IPv6Network
    port: int | None

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises `ValueError` with a sentence for the user."""
        found = WITH_PORT.fullmatch(text.strip())
        host = (found["bracketed"] or found["plain"]) if found else text.strip()
        port = int(found["port"]) if found and found["port"] else None
        if port is None or 0 < port < 65536:
            with suppress(ValueError):
                return cls(ip_network(host), port)
            with suppress(UnicodeError):
                if NAME.fullmatch(name := _plain(host)):
                    return cls(name, port)
        raise ValueError(f"{text!r} is not {FORMS}.")

    def covers(self, host: str) -> bool:
        """Tell whether it covers a name or an address, as written."""
        with suppress(ValueError):
            if not isinstance(self.host, str):
                return ip_address(host) in self.host
            return _plain(host).endswith(self.host[1:]) if self.host[0] == "*" else _plain(host) == self.host
        return False


class Allowed:
    def __init__(self, entries: Iterable[str]) -> None:
        self.entries = [Entry.parse(entry) for entry in entries]

    def name(self, name: str) -> bool:
        return any(entry.covers(name) for entry in self.entries)

    def connection(self, host: str, port: int) -> bool:
        return any(entry.covers(host) and entry.port in (None, port) for entry in self.entries)

    def names_for(self, port: int) -> list[str]:
        """List the names without a wildcard that may be reached on a port."""
        hosts = (entry.host for entry in self.entries if entry.port in (None, port))
        return [host for host in hosts if isinstance(host, str) and host[0] != "*"]


def refusal(host: str) -> str:
    return f"This agent's isolation is strict, and {host} is not in its allow_hosts."


def _plain(name: str) -> str:
    return (name if name.isascii() else name.encode("idna").decode()).lower().removesuffix(".")
