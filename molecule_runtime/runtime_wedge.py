"""Lets agent code flag its process as wedged: it has a fault that will fail every later request.

Never mark a rate limit or one bad input: a wedged runner is thrown away, and its workspace shows as degraded.
"""

import threading
from collections.abc import Callable

_lock = threading.RLock()  # a signal handler may mark it too
_reason = ""
_listeners: list[Callable[[str], None]] = []


def mark_wedged(reason: str) -> None:
    """Mark this process as wedged. The first reason stays, because later failures usually follow from it."""
    with _lock:
        _set(_reason or str(reason or "") or "wedged, with no reason given")


def clear_wedge() -> None:
    with _lock:
        _set("")


def is_wedged() -> bool:
    return bool(_reason)


def wedge_reason() -> str:
    return _reason


def reset_for_test() -> None:
    clear_wedge()


def listen(listener: Callable[[str], None]) -> None:
    """Have `listener` given each new reason, or "" for none, on the thread that changes the flag."""
    with _lock:
        _listeners.append(listener)
        if _reason:
            listener(_reason)


def _set(reason: str) -> None:
    global _reason
    if reason != _reason:
        _reason = reason
        for listener in _listeners:
            listener(reason)
