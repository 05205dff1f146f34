"""Reads settings from environment variables."""

import logging
import math
import os

from django.core.exceptions import ImproperlyConfigured

logger = logging.getLogger(__name__)


def required(name: str) -> str:
    if value := os.environ.get(name, "").strip():
        return value
    raise ImproperlyConfigured(f"{name} is not set. Set it, or start with `molecule up`, which provides it.")


def address(name: str, *schemes: str) -> str:
    if (value := required(name)).partition("://")[0] in schemes:
        return value
    raise ImproperlyConfigured(f"{name} must begin with {' or '.join(f'{scheme}://' for scheme in schemes)}.")


def url(name: str, default: str = "") -> str:
    """Of an HTTP server, without a trailing slash."""
    return address(name, "http", "https").rstrip("/") if os.environ.get(name, "").strip() else default


def seconds(name: str, default: float, *, zero: bool = False) -> float:
    """A positive number. A typo must not switch a defence off, so anything else warns and gives the default."""
    text = os.environ.get(name, "").strip()
    if not text:
        return default
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isfinite(value) and (value > 0 or (zero and value == 0)):
        return value
    logger.warning("%s=%r is not a positive number; using %s.", name, text, default)
    return default


def count(name: str, default: int) -> int:
    return math.ceil(seconds(name, default))


def names(name: str, default: str = "") -> list[str]:
    return [item.strip() for item in os.environ.get(name, default).split(",") if item.strip()]
