"""Reads settings from environment variables."""

import logging
import math
import os
import re
from typing import Any
from urllib.parse import parse_qsl, urlencode

from django.core.exceptions import ImproperlyConfigured

from workspaces.infrastructure.storage import Bucket

logger = logging.getLogger(__name__)


def text(name: str) -> str:
    return os.environ.get(name, "").strip()


def required(name: str) -> str:
    if value := text(name):
        return value
    raise ImproperlyConfigured(f"{name} is not set. Set it, or start with `molecule up`, which provides it.")


def address(name: str, *schemes: str) -> str:
    if (value := required(name)).partition("://")[0] in schemes:
        return value
    raise ImproperlyConfigured(f"{name} must begin with {' or '.join(f'{scheme}://' for scheme in schemes)}.")


def url(name: str, default: str = "") -> str:
    """Read the address of an HTTP server, without a trailing slash."""
    return address(name, "http", "https").rstrip("/") if text(name) else default


def bucket(name: str) -> Bucket | None:
    try:
        return Bucket.at(text(name)) if text(name) else None
    except ValueError as error:
        raise ImproperlyConfigured(str(error)) from None


def redis_url(name: str) -> str:
    """Read a Redis URL in redis-py's spelling, which knows `ssl_cert_reqs=none` but not kombu's `CERT_NONE`."""
    value = address(name, "redis", "rediss", "unix")
    return re.sub(r"(?<=[?&]ssl_cert_reqs=)CERT_(\w+)", lambda found: found[1].lower(), value)


def for_kombu(url: str) -> tuple[str, dict[str, Any] | bool]:
    """Split a Redis URL from its TLS options, as redis-py reads them. By itself, kombu verifies no certificate."""
    if not url.startswith("rediss://"):
        return re.sub("^unix://", "redis+socket://", url), False
    from redis.connection import parse_url  # slow to import

    given: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    tls = {"ssl_cert_reqs": "required"} | {key: value for key, value in given.items() if key.startswith("ssl_")}
    server, _, query = url.partition("?")
    others = urlencode([(key, value) for key, value in parse_qsl(query) if key not in tls])
    return f"{server}?{others}" if others else server, tls


def number(name: str, default: float, *, zero: bool = False) -> float:
    """Read a positive number. Anything else warns and gives the default: a typo must not switch a defence off."""
    if not (given := text(name)):
        return default
    try:
        value = float(given)
    except ValueError:
        value = math.nan
    if math.isfinite(value) and (value > 0 or (zero and value == 0)):
        return value
    logger.warning("%s=%r is not a positive number; using %s.", name, given, default)
    return default


def count(name: str, default: int) -> int:
    return math.ceil(number(name, default))


def names(name: str, default: str = "") -> list[str]:
    return [item.strip() for item in os.environ.get(name, default).split(",") if item.strip()]
