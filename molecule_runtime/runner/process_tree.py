"""Finds, signals and reaps a process's descendants. Outside Linux, one that leaves its process group escapes."""

import ctypes
import os
import signal
import sys
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress

import psutil

PR_SET_PDEATHSIG, PR_SET_NAME, PR_SET_CHILD_SUBREAPER = 1, 15, 36
MOST_SWEEPS = 10


def adopt_orphans() -> None:
    """Make a descendant whose parent dies a child of this process, and not of init."""
    _prctl(PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent(signum: int = signal.SIGKILL) -> None:
    _prctl(PR_SET_PDEATHSIG, signum)


def runner_name(agent: str) -> str:
    """Return what `top` and `ps -e` call a runner of that agent. Linux keeps 15 bytes."""
    return f"agent:{agent}".encode(errors="ignore")[:15].decode(errors="ignore")


def take_name(agent: str) -> None:
    name = ctypes.create_string_buffer(runner_name(agent).encode())
    _prctl(PR_SET_NAME, ctypes.addressof(name))


def kill_group(leader: int) -> None:
    if leader > 1:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def kill_descendants() -> None:
    """Kill and reap all that this process has started. It must have adopted their orphans."""
    with suppress(ChildProcessError):
        while True:
            os.waitpid(-1, os.WNOHANG)  # spares the search if there is nobody
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
            os.wait()


def signal_trees(leaders: Collection[int], signum: int) -> None:
    """Signal these processes and all their descendants, also those that are started meanwhile."""
    if not leaders:
        return
    for leader in leaders:  # at once, since the search takes a while
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signum)
    signalled: set[int] = set()
    for _ in range(MOST_SWEEPS):
        if not (found := set().union(*trees(leaders).values()) - signalled):
            break
        for pid in found:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signum)
        signalled |= found


def resident_bytes(process: psutil.Process, *, with_descendants: bool) -> int:
    """Measure the memory of `process`, which is this one. The slow search for descendants is made only if needed."""
    size: int = process.memory_info().rss
    for child in process.children(recursive=True) if with_descendants and _has_children() else ():
        with suppress(psutil.Error):
            size += child.memory_info().rss
    return size


def reap() -> dict[int, int]:
    """Collect the children that have ended, and return their exit codes by process id."""
    ended = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended[child[0]] = os.waitstatus_to_exitcode(child[1])
    return ended


def trees(roots: Collection[int]) -> dict[int, list[int]]:
    """List each of these processes with its descendants."""
    children = defaultdict(list)
    for pid in psutil.pids():
        with suppress(psutil.Error):
            children[psutil.Process(pid).ppid()].append(pid)
    found = {root: [root] for root in roots}
    for tree in found.values():
        for pid in tree:
            tree += children.pop(pid, ())
    return found


def _has_children() -> bool:
    if sys.platform == "linux":
        with suppress(ChildProcessError):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            return True
    return False


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
