"""One flag a process, for a fault that will fail every later request of that process.

Never mark a rate limit or one bad input: a wedged runner is thrown away, and its workspace shows as degraded.
"""

import threading

_lock = threading.Lock()
_reason = ""


def mark_wedged(reason: str) -> None:
    """The first reason stays, because later failures are usually its echoes."""
    global _reason
    with _lock:
        _reason = _reason or reason or "wedged, with no reason given"


def clear_wedge() -> None:
    global _reason
    with _lock:
        _reason = ""


def is_wedged() -> bool:
    return bool(_reason)


def wedge_reason() -> str:
    return _reason


def reset_for_test() -> None:
    clear_wedge()
