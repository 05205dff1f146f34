"""Lists what is in a folder, and reads its files. No link is followed."""

import errno
import os
import shutil
import stat
import time
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from molecule_runtime.workdir.nodes import CHUNK_BYTES

# File times move in ticks, so a write in the tick of our look at a file would leave its signature as it was.
TICK_NS = 20_000_000
COARSE_TICK_NS = 2_000_000_000
UNREADABLE = (errno.EACCES, errno.EPERM, errno.ENAMETOOLONG, errno.ELOOP, errno.ENOTDIR, errno.ENOENT, errno.EINVAL)
STORED_KINDS = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)

Signature = tuple[int, ...]


class Listing(NamedTuple):
    found: dict[str, os.stat_result]  # a folder comes before what is in it
    left_out: list[str]


def scan(root: Path, known: Container[str], ignores: Callable[[str], bool], unlocked: ExitStack) -> Listing:
    """List all that is in `root`. As in git, a path that is known already is never ignored."""
    listing, folders = Listing({}, []), [""]
    while folders:
        prefix = folders.pop()
        try:
            if prefix:
                unlock(root / prefix, listing.found[prefix[:-1]], stat.S_IRUSR | stat.S_IXUSR, unlocked)
            entries = _entries(root / prefix)
        except OSError as error:
            if error.errno not in UNREADABLE or not prefix:
                raise
            del listing.found[prefix[:-1]]
            listing.left_out.append(prefix[:-1])
            continue
        for name, status in entries:
            path, kind = prefix + name, stat.S_IFMT(status.st_mode)
            if kind not in STORED_KINDS or (path not in known and ignores(path + "/" * (kind == stat.S_IFDIR))):
                listing.left_out.append(path)
                continue
            listing.found[path] = status
            if kind == stat.S_IFDIR:
                folders.append(f"{path}/")
    return listing


def unlock(path: Path, status: os.stat_result, needs: int, unlocked: ExitStack) -> None:
    """Give the owner back a permission that it has taken from itself, until `unlocked` is closed."""
    if status.st_mode & needs != needs:
        path.chmod(stat.S_IMODE(status.st_mode) | needs)
        unlocked.callback(path.chmod, stat.S_IMODE(status.st_mode))


def signature(status: os.stat_result) -> Signature:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_settled(status: os.stat_result) -> bool:
    """Tell whether any write from now on will change its signature."""
    tick = TICK_NS if status.st_ctime_ns % 1_000_000_000 else COARSE_TICK_NS
    return time.time_ns() - status.st_ctime_ns > tick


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


def _entries(folder: Path) -> list[tuple[str, os.stat_result]]:
    fd, found = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW), []
    try:
        with os.scandir(fd) as entries:
            for entry in entries:
                try:  # noqa: SIM105 (`suppress` is too slow for this loop)
                    found.append((entry.name, entry.stat(follow_symlinks=False)))
                except FileNotFoundError:
                    pass
    finally:
        os.close(fd)
    return found
