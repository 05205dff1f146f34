"""Storage in a folder, which is private to its user and survives a power cut."""

import errno
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from django.core.files import File
from django.core.files.storage import FileSystemStorage

from workspaces.infrastructure import disk
from workspaces.infrastructure.storage import SCRATCH, StorageError, StorageRefusal

ABANDONED_S = 24 * 3600


class FolderStorage(FileSystemStorage):
    def names(self) -> Iterator[str]:
        """Yield the name of every object."""
        with _faults():
            for folder, _, files in os.walk(self.location, onerror=_raise_unless_missing):
                yield from (Path(folder, file).relative_to(self.location).as_posix() for file in files)

    def check(self) -> None:
        """Raise if the folder is there and cannot be read."""
        with suppress(FileNotFoundError), _faults():
            os.scandir(self.location).close()

    def delete(self, name: str) -> None:
        with _faults():
            super().delete(name)

    def is_name_available(self, name: str, max_length: int | None = None) -> bool:
        return True

    def _open(self, name: str, mode: str = "rb") -> "File[Any]":
        with _faults():
            return File(Path(self.path(name)).open(mode))

    def _save(self, name: str, content: "File[Any]") -> str:
        path, scratch = Path(self.path(name)), Path(self.path(SCRATCH))
        with _faults():
            _make(path.parent)
            _make(scratch)
            _clear_abandoned(scratch)
            descriptor, draft = tempfile.mkstemp(dir=scratch)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.writelines(chunk.encode() if isinstance(chunk, str) else chunk for chunk in content.chunks())
                    file.flush()
                    os.fsync(descriptor)
                Path(draft).replace(path)
            except BaseException:
                Path(draft).unlink(missing_ok=True)
                raise
            # Up to the top, since another process may have made one of these folders and not synced it yet.
            for folder in path.parents[: len(path.relative_to(self.location).parts)]:
                _sync(folder)
        return name


def _make(folder: Path) -> None:
    if not folder.is_dir():
        _make(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        _sync(folder.parent)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot, and need not
            raise
    finally:
        os.close(descriptor)


def _clear_abandoned(scratch: Path) -> None:
    """Delete what processes were writing when they were killed."""
    for draft in scratch.iterdir():
        with suppress(FileNotFoundError):
            if draft.stat().st_mtime < time.time() - ABANDONED_S:
                draft.unlink()


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


@contextmanager
def _faults() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, FileNotFoundError | StorageError) or disk.is_full(error):
            raise
        refused = isinstance(error, PermissionError) or error.errno == errno.EROFS
        raise (StorageRefusal if refused else StorageError)(
            f"Storage in the data folder fails: {error.strerror or error}: {error.filename or 'files'}."
        ) from error
