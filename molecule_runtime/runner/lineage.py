"""Keeps descendants within reach. Only Linux can; elsewhere a process that leaves its group escapes."""

import ctypes
import os
import signal
import sys
from contextlib import suppress

PR_SET_PDEATHSIG, PR_SET_NAME, PR_SET_CHILD_SUBREAPER = 1, 15, 36


def adopt_orphans() -> None:
    """A descendant whose parent dies becomes this process's child, and not init's."""
    _prctl(PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    _prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def runner_name(agent: str) -> str:
    """What `top` and `ps -e` call a runner of that agent. Linux keeps 15 bytes."""
    return f"agent:{agent}".encode(errors="ignore")[:15].decode(errors="ignore")


def take_name(agent: str) -> None:
    name = ctypes.create_string_buffer(runner_name(agent).encode())
    _prctl(PR_SET_NAME, ctypes.addressof(name))


def kill_group(leader: int) -> None:
    if leader > 1:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def reap() -> dict[int, int]:
    """The exit codes of the children that have ended."""
    ended = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended[child[0]] = os.waitstatus_to_exitcode(child[1])
    return ended


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
