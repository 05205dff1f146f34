"""Requests to the embedding endpoint and the plugin. The operator names both, so any address is allowed."""

import functools
from typing import Any

import httpx
from django.db import connection

from workspaces.infrastructure import background


def request(method: str, url: str, **options: Any) -> httpx.Response:
    if not connection.in_atomic_block:
        connection.close()  # gives it back to the pool while we wait
    return background.request(_client(), method, url, **options)


@functools.cache
def _client() -> httpx.AsyncClient:
    return httpx.AsyncClient(trust_env=False)
