"""Unpacks the gzipped tar of a version, trusting nothing in it."""

import gzip
import hashlib
import math
import os
import tarfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from molecule_runtime.text import clean, preview
from workspaces.errors import Refused, TooLarge
from workspaces.setup.limits import MOST_VERSION_FILES

LONGEST_PATH, LONGEST_NAME, DEEPEST = 1024, 255, 64  # in bytes, bytes and folders
HEADER_BYTES = 64 * 1024
CHUNK = 1 << 20


def unpack(archive: IO[bytes], folder: Path, most_bytes: float = math.inf) -> str:
    """Fill an empty folder, and return the hash of the content.

    The hash covers paths, bytes, executable bits and the targets of links, but no times, owners or order.
    """
    unpacking, stream = _Unpacking(folder.resolve(), most_bytes), _Metered(archive)
    try:
        with tarfile.open(fileobj=stream, mode="r|") as tar:  # type: ignore[call-overload]
            for member in tar:
                stream.allowed = member.size + HEADER_BYTES
                unpacking.add(member, tar)
                stream.allowed = HEADER_BYTES
        while stream.read(tarfile.RECORDSIZE):  # gzip's checksum comes last
            pass
        unpacking.make_links()
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, ValueError) as error:
        raise Refused(f"The archive is not a whole gzipped tar: {error}.") from None
    except (FileExistsError, NotADirectoryError) as error:
        name = os.path.relpath(error.filename2 or error.filename, unpacking.root)
        raise _refusal(name, "is given twice, or is a file or a link and also holds files") from None
    return hashlib.sha256(repr(sorted(unpacking.entries)).encode()).hexdigest()


class _Metered:
    """Decompresses no more than is allowed, since tarfile reads a header of any stated length into memory."""

    def __init__(self, archive: IO[bytes]) -> None:
        self.content, self.allowed = gzip.GzipFile(fileobj=archive, mode="rb"), HEADER_BYTES

    def read(self, size: int) -> bytes:
        data = self.content.read(size)
        self.allowed -= len(data)
        if self.allowed < 0:
            raise TooLarge(f"The archive has a header or padding of more than {HEADER_BYTES} bytes.")
        return data


class _Unpacking:
    def __init__(self, root: Path, most_bytes: float) -> None:
        self.root, self.most_bytes = root, most_bytes
        self.entries: set[tuple[bytes, str, bytes]] = set()  # a path, its kind and its content
        self.links: list[tuple[PurePosixPath, str]] = []
        self.size = self.count = 0

    def add(self, member: tarfile.TarInfo, tar: Any) -> None:
        name = _checked_name(member)
        self.size, self.count = self.size + max(member.size, 0), self.count + 1
        if self.size > self.most_bytes:
            raise TooLarge(f"The archive unpacks to more than {self.most_bytes} bytes, the limit of a version.")
        folder = name if member.isdir() else name.parent
        self.entries.update((os.fsencode(each), "folder", b"") for each in (folder, *folder.parents))
        if max(self.count, len(self.entries)) > MOST_VERSION_FILES:
            raise TooLarge(f"The archive holds more than {MOST_VERSION_FILES} files and folders.")
        (self.root / folder).mkdir(parents=True, exist_ok=True)
        if member.issym():
            self.links.append((name, member.linkname))
        elif member.isreg():
            self._write(name, tar.extractfile(member), executable=bool(member.mode & 0o100))

    def make_links(self) -> None:
        """Make the links last, so that nothing is written through one, and judge them when all are there."""
        for name, target in self.links:
            if not 0 < len(os.fsencode(target)) <= LONGEST_PATH:
                raise _refusal(name, "is a link whose target is empty or too long")
            (self.root / name).symlink_to(target)
            self.entries.add((os.fsencode(name), "link", os.fsencode(target)))
        for name, target in self.links:
            try:
                inside = Path(os.path.realpath(self.root / name)).is_relative_to(self.root)
            except RecursionError:
                raise _refusal(name, "is a link that leads through too many others") from None
            if target.startswith("/") or not inside:
                raise _refusal(name, "is a link that leads outside its folder")

    def _write(self, name: PurePosixPath, content: IO[bytes], *, executable: bool) -> None:
        digest = hashlib.sha256()
        with (self.root / name).open("xb") as file:
            os.fchmod(file.fileno(), 0o755 if executable else 0o644)
            while chunk := content.read(CHUNK):
                digest.update(chunk)
                file.write(chunk)
        self.entries.add((os.fsencode(name), "program" if executable else "file", digest.digest()))


def _checked_name(member: tarfile.TarInfo) -> PurePosixPath:
    name = PurePosixPath(member.name)
    if name.is_absolute() or ".." in name.parts:
        raise _refusal(name, "lies outside its folder")
    if not (member.isreg() or member.isdir() or member.issym()):
        raise _refusal(name, "is a hard link" if member.islnk() else "is a device, a pipe or another special file")
    lengths = [len(os.fsencode(part)) for part in name.parts]
    if len(lengths) > DEEPEST or sum(lengths) > LONGEST_PATH or max(lengths, default=0) > LONGEST_NAME:
        raise _refusal(name, "has a path that is too long")
    return name


def _refusal(name: PurePosixPath | str, fault: str) -> Refused:
    return Refused(f"The archive is refused: {preview(clean(str(name)))} {fault}.")
