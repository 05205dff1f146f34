"""Packs a folder as a gzipped tar, without its secrets and what can be made again."""

import gzip
import os
import stat
import tarfile
from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO

from molecule.deploying.ignoring import Rule, is_ignored, rules_around, rules_in
from molecule_runtime.config import ConfigError
from molecule_runtime.runner import cache
from workspaces.setup.limits import MOST_VERSION_FILES

LEFT_OUT = (".env", ".env.*", "*.env", ".envrc", ".auth_token", ".git", "__pycache__", ".molecule")
# A folder that holds one of these is a virtual environment, or a stack's data folder.
MARKS = ("pyvenv.cfg", "conda-meta", "run/stack.lock")


def pack(root: Path, into: IO[bytes], without: Collection[Path] = ()) -> int:
    """Write the archive of a resolved folder, and return how many files it has. The same files give the same bytes."""
    paths = []
    for path in _walk(root, rules_around(root)):
        paths += [] if path in without else [path]
        if len(paths) > MOST_VERSION_FILES:
            advice = "Name what the agent does not need in .gitignore."
            raise ConfigError(f"A version may hold at most {MOST_VERSION_FILES} files and folders. {advice}", root)
    with gzip.GzipFile("", "wb", 6, into, mtime=0) as zipped, tarfile.open(fileobj=zipped, mode="w") as tar:
        return sum(_add(tar, path, root) for path in paths)


def _add(tar: tarfile.TarFile, path: Path, root: Path) -> bool:
    """Add a file, a link or a folder, and say whether it counts as a file. Sockets and pipes are passed over."""
    entry, status = tarfile.TarInfo(path.relative_to(root).as_posix()), path.lstat()
    entry.mode = 0o755 if status.st_mode & stat.S_IXUSR else 0o644
    if stat.S_ISREG(status.st_mode):
        entry.size = status.st_size
        with path.open("rb") as content:
            tar.addfile(entry, content)
    elif stat.S_ISLNK(status.st_mode):
        entry.type, entry.linkname = tarfile.SYMTYPE, _target(path, root)
        tar.addfile(entry)
    elif stat.S_ISDIR(status.st_mode):
        entry.type = tarfile.DIRTYPE
        tar.addfile(entry)
    return stat.S_ISREG(status.st_mode) or entry.issym()


def _target(link: Path, root: Path) -> str:
    """Return where a link leads, in a form that holds wherever the folder is put."""
    written, reached = link.readlink(), Path(os.path.realpath(link))
    if not reached.is_relative_to(root):
        advice = "Copy what it points to, or name it in .gitignore."
        raise ConfigError(f"This link leads outside the folder that is deployed. {advice}", link)
    strays = written.is_absolute() or os.path.normpath(link.parent.relative_to(root) / written).split("/")[0] == ".."
    return os.path.relpath(reached, link.parent) if strays else str(written)


def _walk(folder: Path, rules: list[Rule]) -> Iterator[Path]:
    rules = [*rules, *rules_in(folder)]
    for path in sorted(folder.iterdir()):
        is_folder = path.is_dir() and not path.is_symlink()
        if not (is_ignored(path, is_folder, rules) or _always_left_out(path)):
            yield path
            yield from _walk(path, rules) if is_folder else ()


def _always_left_out(path: Path) -> bool:
    if any(fnmatchcase(path.name, pattern) for pattern in LEFT_OUT):
        return True
    return path.is_dir() and (path == cache.folder() or any(os.access(path / mark, os.F_OK) for mark in MARKS))
