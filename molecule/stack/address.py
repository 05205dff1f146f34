"""Where the web process listens, and the settings that follow from that."""

import errno
import socket
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Self
from urllib.parse import urlsplit

from molecule.stack import StackError

LOOPBACK_NETWORKS = "127.0.0.0/8,::1/128"
LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def free(cls, host: str = "127.0.0.1", port: int = 0) -> Self:
        """Return the address, once it is known that we can listen there. Port 0 picks one."""
        host = host.strip("[]")
        try:
            family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            with socket.create_server(address[:2], family=family) as listener:
                return cls(host, listener.getsockname()[1])
        except (socket.gaierror, UnicodeError):
            raise StackError(f"{host!r} is not an address or a name of this machine; change --host.") from None
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise StackError(f"Port {port} on {host} is taken; free it, or choose another with --port.") from None
            raise StackError(f"Cannot listen on {host} port {port}: {error.strerror}.") from None

    @property
    def local_host(self) -> str:
        return LOOPBACK_OF_WILDCARD.get(self.host, self.host)

    @property
    def url(self) -> str:
        """The URL for clients on this machine."""
        return f"http://{_bracketed(self.local_host)}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def default_settings(self, platform_url: str = "") -> dict[str, str]:
        everywhere = self.host in LOOPBACK_OF_WILDCARD
        platform_url = platform_url or (f"http://{socket.gethostname()}:{self.port}" if everywhere else self.url)
        names = dict.fromkeys(["localhost", "127.0.0.1", "::1", self.host, urlsplit(platform_url).hostname])
        return {
            "PLATFORM_URL": platform_url,
            "MOLECULE_ALLOWED_HOSTS": "*" if everywhere else ",".join(_bracketed(name) for name in names if name),
            "MOLECULE_ALLOWED_NETWORKS": LOOPBACK_NETWORKS if self.is_loopback else "",
        }


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host
