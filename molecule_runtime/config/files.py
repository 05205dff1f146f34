"""Reads text files as people really save them, and notices when what was read has changed."""

import os
import stat
from collections.abc import Callable
from pathlib import Path

from molecule_runtime.text import clean, encoding_of

LARGEST_FILE = 1 << 20

Stamp = tuple[int, int, int] | None


class ConfigError(Exception):
    def __init__(self, problem: str, file: Path | str = "", line: int = 0) -> None:
        self.problem, self.file, self.line = problem, str(file), line
        where = f"{file}:{line}" if line else self.file
        super().__init__(clean(f"{where}: {problem}" if where else problem))


def stamp_of(path: str) -> Stamp:
    """Return a value that changes when the file does. A folder's contents count only if its path ends in a slash."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path would double the cost of a check)
    except (OSError, ValueError):
        return None
    if stat.S_ISDIR(status.st_mode) and not path.endswith("/"):
        return 0, 0, 0
    return status.st_ino, status.st_size, status.st_ctime_ns


class Files:
    """One reading of a configuration. Its fingerprint covers every path looked at, also those that were absent."""

    def __init__(self) -> None:
        self.fingerprint: dict[str, Stamp] = {}
        self.warnings: list[str] = []

    def changed(self, look: Callable[[str], Stamp] = stamp_of) -> bool:
        """Tell whether a path has changed, at one `stat` each. Readings of the same files can share a cached `look`."""
        return any(look(path) != stamp for path, stamp in self.fingerprint.items())

    def warn(self, problem: str, file: Path | str = "", line: int = 0) -> None:
        self.warnings.append(str(ConfigError(problem, file, line)))

    def is_file(self, path: Path) -> bool:
        return self._watch(path) and path.is_file()

    def is_dir(self, path: Path) -> bool:
        return self._watch(path) and path.is_dir()

    def listing(self, folder: Path, suffix: str = "") -> list[Path]:
        """List a folder, without the hidden files that editors leave. An absent folder holds nothing."""
        try:
            paths = sorted(folder.iterdir()) if self._watch(f"{folder}/") else []
        except OSError as error:
            raise ConfigError(f"The folder cannot be read: {error.strerror}.", folder) from None
        return [path for path in paths if path.name.endswith(suffix) and not path.name.startswith(".")]

    def subfolders(self, folder: Path) -> list[Path]:
        return [path for path in self.listing(folder) if not path.name.startswith("_") and self.is_dir(path)]

    def text(self, path: Path) -> str:
        return _decode(self.content(path), path)

    def content(self, path: Path, largest: int = LARGEST_FILE) -> bytes:
        if not self.is_file(path):
            raise ConfigError("There is no such file.", path)
        try:
            with path.open("rb") as file:
                content = file.read(largest + 1)
        except OSError as error:
            raise ConfigError(f"The file cannot be read: {error.strerror}.", path) from None
        if len(content) > largest:
            raise ConfigError(f"The file is larger than {largest >> 20} MiB.", path)
        return content

    def _watch(self, path: Path | str) -> bool:
        # The first stamp is taken before the read and kept, so an edit made meanwhile counts as a change.
        return self.fingerprint.setdefault(str(path), stamp_of(str(path))) is not None


def inside(root: Path, name: str | Path) -> Path | None:
    """Return `name` under `root`, or None if it leads out of it, be it through a link."""
    path = root / name
    try:
        return path if path.resolve().is_relative_to(root.resolve()) else None
    except (OSError, RuntimeError, ValueError):
        return None


def _decode(content: bytes, path: Path) -> str:
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ConfigError(f"This is not {encoding.upper()} text; save the file as UTF-8.", path, line) from None
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise ConfigError("A NUL character is no part of a text file.", path, text.partition("\0")[0].count("\n") + 1)
    return text
