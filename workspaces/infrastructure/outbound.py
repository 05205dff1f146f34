"""Requests to addresses that users and agents chose: agents' URLs and webhooks.

Call `check` before storing a URL. Send with `client()` (async httpx) or `request()` (blocking). Both connect to the
very address that they checked, follow no redirect, use no proxy, and bound the whole exchange's time and the answer's
size. Whatever goes wrong is an `httpx.HTTPError`.
"""

import asyncio
import contextlib
import functools
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Any

import httpx
from django.conf import settings

from workspaces.errors import Refused
from workspaces.infrastructure import background

MAX_ANSWER_BYTES = 10 * 1024**2
CONNECT_S = 10
LOOKUP_WHEN_STORED_S = 2
HOST = re.compile(rb"[\w.:-]{1,253}")
NAT64 = ip_network("64:ff9b::/96")

# getaddrinfo has no timeout, so it is waited for from outside. There are threads to spare for names that hang.
_lookups = ThreadPoolExecutor(256, "lookup")
_tls = functools.cache(httpx.create_ssl_context)


class Blocked(httpx.TransportError):
    """The address is not allowed. Trying again will not help."""


class BadAnswer(httpx.TransportError):
    """The answer is too large, or compressed so that its size cannot be told."""


def is_http(url: str) -> bool:
    return url.lower().startswith(("http:", "https:"))


def check(url: str) -> None:
    """Refuse a URL that we would not connect to. A name that does not resolve yet is checked at each connection."""
    try:
        parsed = httpx.URL(url)
        with contextlib.suppress(OSError):
            _lookups.submit(_addresses, parsed).result(LOOKUP_WHEN_STORED_S)
    except (httpx.InvalidURL, UnicodeError) as error:
        raise Refused(f"The url is not valid: {error}") from None
    except Blocked as error:
        raise Refused(str(error)) from None


def client(*, timeout: float = 30, max_bytes: int = MAX_ANSWER_BYTES, **options: Any) -> httpx.AsyncClient:
    """Return an async client. `timeout` covers each request from the name's lookup to the answer's last byte."""
    waits = httpx.Timeout(timeout, connect=min(timeout, CONNECT_S))
    transport = _CheckingTransport(timeout, max_bytes)
    return httpx.AsyncClient(transport=transport, timeout=waits, trust_env=False, follow_redirects=False, **options)


def request(
    method: str, url: str, *, timeout: float = 30, max_bytes: int = MAX_ANSWER_BYTES, **arguments: Any
) -> httpx.Response:
    """Make one request, from a thread that runs no event loop."""

    async def send() -> httpx.Response:
        async with client(timeout=timeout, max_bytes=max_bytes) as http:
            return await http.request(method, url, **arguments)

    return background.start(send()).result()  # the client has the deadline


def why_blocked(address: IPv4Address | IPv6Address) -> str:
    """Say why we do not connect to this address; empty if we do."""
    if isinstance(address, IPv6Address):
        translated = IPv4Address(address.packed[-4:]) if address in NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    if address.is_link_local or address.is_multicast or address.is_unspecified:
        return "link-local, multicast and unspecified addresses are never allowed"
    if any(address in ip_network(network, strict=False) for network in settings.ALLOWED_NETWORKS):
        return ""
    if not address.is_global or address.is_reserved or getattr(address, "is_site_local", False):
        return "loopback and private addresses must be listed in MOLECULE_ALLOWED_NETWORKS"
    return ""


def _addresses(url: httpx.URL) -> list[str]:
    if url.scheme not in ("http", "https") or not HOST.fullmatch(url.raw_host) or not 0 <= (url.port or 0) < 65536:
        raise Blocked("The url must be http or https, with a valid host and port.")
    found = socket.getaddrinfo(url.raw_host, None, type=socket.SOCK_STREAM)
    addresses = list(dict.fromkeys(str(entry[4][0]) for entry in found))
    for address in addresses:
        if why := why_blocked(ip_address(address)):
            raise Blocked(f"The url's host {url.host} is at {address}: {why}.")
    return addresses


class _CheckingTransport(httpx.AsyncBaseTransport):
    def __init__(self, timeout: float, max_bytes: int) -> None:
        self.timeout, self.max_bytes = timeout, max_bytes
        # Connections are made by address, so a kept one could serve a name that its certificate does not cover.
        self.transport = httpx.AsyncHTTPTransport(_tls(), limits=httpx.Limits(max_keepalive_connections=0))

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        try:
            async with asyncio.timeout(self.timeout):
                async with contextlib.aclosing(await self._send(request)) as answer:
                    body = await self._read(answer)
        except TimeoutError:
            raise httpx.ReadTimeout(f"{request.url.host} did not answer within {self.timeout:g} s.") from None
        return httpx.Response(answer.status_code, headers=answer.headers, content=body)

    async def aclose(self) -> None:
        await self.transport.aclose()

    async def _send(self, request: httpx.Request) -> httpx.Response:
        try:
            *others, last = await asyncio.wrap_future(_lookups.submit(_addresses, request.url))
        except OSError as error:
            raise httpx.ConnectError(f"The name {request.url.host} does not resolve: {error}") from None
        for address in others:
            with contextlib.suppress(httpx.ConnectError, httpx.ConnectTimeout):
                return await self._send_to(address, request)
        return await self._send_to(last, request)

    async def _send_to(self, address: str, request: httpx.Request) -> httpx.Response:
        pinned = httpx.Request(
            request.method,
            request.url.copy_with(host=address),
            headers=request.headers,
            stream=request.stream,
            extensions={**request.extensions, "sni_hostname": request.url.raw_host.decode()},
        )
        pinned.headers["Accept-Encoding"] = "identity"
        return await self.transport.handle_async_request(pinned)

    async def _read(self, answer: httpx.Response) -> bytes:
        if answer.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise BadAnswer("The answer is compressed, although the request did not accept that.")
        body = bytearray()
        async for chunk in answer.aiter_raw():
            body += chunk
            if len(body) > self.max_bytes:
                raise BadAnswer(f"The answer is longer than {self.max_bytes} bytes.")
        return bytes(body)
