"""Lists what is in a folder, and reads its files. No link is followed."""

import errno
import os
import shutil
import stat
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from molecule_runtime.workdir.nodes import CHUNK_BYTES
from molecule_runtime.workdir.watching import Watcher

# File times move in ticks, so a write in the tick of our look at a file would leave its signature as it was.
TICK_NS = 20_000_000
COARSE_TICK_NS = 2_000_000_000
UNREADABLE = (errno.EACCES, errno.EPERM, errno.ENAMETOOLONG, errno.ELOOP, errno.ENOTDIR, errno.ENOENT, errno.EINVAL)
STORED_KINDS = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)

Signature = tuple[int, ...]
signature: Callable[[os.stat_result], Signature] = attrgetter("st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")


class Listing(NamedTuple):
    changed: dict[str, os.stat_result]
    unchanged: list[str]  # those that have their given signatures
    left_out: list[str]


def scan(
    root: Path,
    signatures: Mapping[str, Signature],
    leaves_out: Callable[[str, bool], bool],
    unlocked: ExitStack,
    watcher: Watcher | None = None,
) -> Listing:
    """List all that is in `root`. `leaves_out` is asked of each path that has changed, and told if it is a folder."""
    listing = Listing({}, [], [])
    folders: list[tuple[str, os.stat_result | None]] = [("", None)]
    while folders:
        folder, status = folders.pop()
        try:
            if status:
                unlock(root / folder, status, stat.S_IRUSR | stat.S_IXUSR, unlocked)
            if watcher:
                watcher.add(root, folder)
            changed = _changed_in(root, folder, signatures, listing.unchanged)
        except OSError as error:
            if error.errno not in UNREADABLE or not folder:
                raise
            del listing.changed[folder]
            listing.left_out.append(folder)
            continue
        for path, status in changed:
            kind = stat.S_IFMT(status.st_mode)
            if kind not in STORED_KINDS or leaves_out(path, kind == stat.S_IFDIR):
                listing.left_out.append(path)
                continue
            listing.changed[path] = status
            if kind == stat.S_IFDIR:
                folders.append((path, status))
    return listing


def unlock(path: Path, status: os.stat_result, needs: int, unlocked: ExitStack) -> None:
    """Give the owner back a permission that it has taken from itself, until `unlocked` is closed."""
    if status.st_mode & needs != needs:
        path.chmod(stat.S_IMODE(status.st_mode) | needs)
        unlocked.callback(path.chmod, stat.S_IMODE(status.st_mode))


def is_settled(status: os.stat_result) -> bool:
    """Tell whether any change from now on will alter its signature. That of a folder says nothing of its files."""
    tick = TICK_NS if status.st_ctime_ns % 1_000_000_000 else COARSE_TICK_NS
    return not stat.S_ISDIR(status.st_mode) and time.time_ns() - status.st_ctime_ns > tick


def read(path: Path, size: int) -> Iterator[bytes]:
    """Yield a file's chunks, up to the size at which it was found, since a program may be adding to it."""
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        while size > 0 and (content := file.read(min(size, CHUNK_BYTES))):
            yield content
            size = size - CHUNK_BYTES if len(content) == CHUNK_BYTES else 0


def remove(path: Path) -> None:
    """Delete whatever is at a path, read-only folders included."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if stat.S_ISDIR(path.lstat().st_mode):
            try:
                shutil.rmtree(path)
            except PermissionError:
                path.chmod(stat.S_IRWXU)
                for child in list(path.iterdir()):
                    remove(child)
                path.rmdir()
        else:
            path.unlink()


def _changed_in(
    root: Path, folder: str, signatures: Mapping[str, Signature], unchanged: list[str]
) -> list[tuple[str, os.stat_result]]:
    """Return the entries of a folder that lack their signatures, and add the others to `unchanged`.

    This runs for every file after every step, so it does little else.
    """
    fd = os.open(root / folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    prefix, changed, same = folder and f"{folder}/", [], []
    try:
        for name in os.listdir(fd):  # noqa: PTH208
            try:
                status, path = os.lstat(name, dir_fd=fd), prefix + name
            except FileNotFoundError:
                continue
            if signatures.get(path) == signature(status):
                same.append(path)
            else:
                changed.append((path, status))
    finally:
        os.close(fd)
    unchanged += same
    return changed
