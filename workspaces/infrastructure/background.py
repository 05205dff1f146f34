"""The event loop on which blocking code runs HTTP requests, since only there can one be cut off as a whole.

httpx times each read apart, so a server that trickles its answer would hold a blocking client for ever.
"""

import asyncio
import functools
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

import httpx

from workspaces.infrastructure.threads import release_connection

T = TypeVar("T")

_loop: asyncio.AbstractEventLoop | None = None
_starting = threading.Lock()


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    global _loop
    with _starting:
        if _loop is None:
            _loop = asyncio.new_event_loop()
            threading.Thread(target=_loop.run_forever, name="http", daemon=True).start()
    return asyncio.run_coroutine_threadsafe(work, _loop)


def request(method: str, url: str, *, timeout: float, trust_env: bool = False, **options: Any) -> httpx.Response:
    """Make a request to a server that the operator named, at any address, with no database connection held.

    `timeout` covers the request from the name's lookup to the answer's last byte.
    """
    release_connection()
    answer = start(_client(trust_env).request(method, url, timeout=timeout, **options))
    try:
        return answer.result(timeout)
    except TimeoutError:
        answer.cancel()
        raise httpx.ReadTimeout(f"No whole answer came within {timeout:g} s.") from None


@functools.cache
def _client(trust_env: bool) -> httpx.AsyncClient:
    return httpx.AsyncClient(trust_env=trust_env)
