"""Makes a turn's workdir the current directory of all its code, also in a runner that several turns share.

A process has one current directory, which is enough until a second turn arrives. From then on each thread has its own,
as Linux allows, and takes that of the turn whose callback, thread or job it is about to run.
"""

import asyncio
import ctypes
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import psutil

CLONE_FS = 0x200

_of_turn: ContextVar[Path | None] = ContextVar("cwd", default=None)
_seeded: ContextVar[frozenset[tuple[Path, int]]] = ContextVar("seeded", default=frozenset())
_of_thread = threading.local()
_shared = False
imported_beside_files = False  # so the agent's modules may hold files of that workdir open, and suit no other


@functools.cache
def can_be_shared() -> bool:
    """Tell whether this host can give each thread a current directory of its own."""
    with ThreadPoolExecutor(1) as spare_thread:
        return spare_thread.submit(_detach_thread).result()


def enter(folder: Path, *, alone: bool) -> None:
    """Make a folder the current directory of the calling task, and of all that it starts."""
    if not (alone or _shared):
        _share()
    _of_turn.set(folder := Path(folder))  # a new object, since the folder may have been made anew under its path
    if _shared:
        _follow(folder)
    os.chdir(folder)


def note_seed(folder: Path) -> None:
    """Call this when a workdir holds just what every other of this agent begins with."""
    _seeded.set(_listing(folder))


def note_import() -> None:
    """Call this when agent code has just been imported."""
    global imported_beside_files
    if folder := _of_turn.get():
        with suppress(OSError):
            imported_beside_files |= any(folder.iterdir()) and not _is_as_seeded(folder)


def _is_as_seeded(folder: Path) -> bool:
    held = (Path(file.path) for file in psutil.Process().open_files())
    return bool(_seeded.get()) and _listing(folder) == _seeded.get() and not any(folder in p.parents for p in held)


def _listing(folder: Path) -> frozenset[tuple[Path, int]]:
    return frozenset((path, path.lstat().st_mtime_ns) for path in folder.rglob("*"))


def _detach_thread() -> bool:
    unshare = getattr(ctypes.CDLL(None), "unshare", None)
    return unshare is not None and unshare(CLONE_FS) == 0


def _follow(folder: Path | None) -> None:
    if folder is not None and folder is not (present := getattr(_of_thread, "folder", None)):
        if present is None:
            _detach_thread()
        _of_thread.folder = folder
        with suppress(OSError):  # its turn has ended
            os.chdir(folder)


def _from_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function, so that another thread runs it in the caller's folder."""
    folder = _of_turn.get() or getattr(_of_thread, "folder", None)

    def there(*args: Any, **kwargs: Any) -> Any:
        _follow(folder)
        return function(*args, **kwargs)

    return there


def _share() -> None:
    global _shared
    _shared = True
    run, start, submit = asyncio.Handle._run, threading.Thread.start, ThreadPoolExecutor.submit

    def run_callback(handle: Any) -> None:
        _follow(handle._context.get(_of_turn))
        run(handle)

    def start_thread(thread: Any) -> None:
        thread.run = _from_here(thread.run)
        start(thread)

    def submit_job(pool: ThreadPoolExecutor, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return submit(pool, _from_here(function), *args, **kwargs)

    asyncio.Handle._run = run_callback  # type: ignore[method-assign, assignment]
    threading.Thread.start = start_thread  # type: ignore[method-assign, assignment]
    ThreadPoolExecutor.submit = submit_job  # type: ignore[method-assign, assignment]
