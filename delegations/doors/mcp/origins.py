"""Refuses requests that a foreign web page makes, also one that has pointed its own name at us (DNS rebinding)."""

from collections.abc import Mapping
from ipaddress import ip_address
from urllib.parse import urlsplit

from django.conf import settings
from django.http.request import split_domain_port, validate_host

from molecule_runtime.text import preview
from workspaces.errors import Forbidden

LOOPBACK = ["localhost", "127.0.0.1", "[::1]"]
CONTAINERS = [".docker.internal", ".svc", ".cluster.local"]


def check(headers: Mapping[str, str]) -> None:
    host, origin = headers.get("Host", ""), headers.get("Origin")
    ours = [*settings.ALLOWED_HOSTS, *LOOPBACK, _name(urlsplit(settings.PLATFORM_URL).netloc.rpartition("@")[2])]
    if host and not (validate_host(_name(host), ours) or _is_private(_name(host))):
        raise _foreign("Host", host)
    if origin is not None:
        page = origin.partition("://")[2]
        # The wildcard is for a machine whose names are not known. It does not make every site ours.
        named = validate_host(_name(page), [name for name in ours if name != "*"])
        if not (named or (page == host and _is_private(_name(page)))):
            raise _foreign("Origin", origin)


def _name(address: str) -> str:
    return split_domain_port(address.replace("_", "-"))[0]  # a container's name may have an underscore


def _is_private(name: str) -> bool:
    """Say whether it is an IP address or a name outside public DNS, which no stranger can point at us."""
    try:
        ip_address(name.strip("[]"))
    except ValueError:
        return bool(name) and ("." not in name or validate_host(name, CONTAINERS))
    return True


def _foreign(header: str, value: str) -> Forbidden:
    advice = "If it is yours, add its host to MOLECULE_ALLOWED_HOSTS."
    return Forbidden(f"The {header} {preview(value, 100)} is not this platform's. {advice}")
