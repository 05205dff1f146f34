"""The tools `read_file`, `write_file`, `edit_file` and `list_files`, which cannot leave the workdir."""

import itertools
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.tool import current_call
from molecule_runtime.text import encoding_of
from molecule_runtime.tools.about_run import as_text, page_of
from molecule_runtime.tools.functions import tool

LARGEST_FILE = 32 << 20
MOST_LISTED = 500

_writing = threading.Lock()  # the calls of one reply run side by side, and may edit the same file


@tool(idempotent=True)
def read_file(path: str, offset: int = 0) -> str:
    """Read a text file of your working folder. A long one comes in parts.

    Args:
        path: Relative to the working folder.
        offset: The number of characters to skip.
    """
    return page_of(as_text(_content(path), path), max(offset, 0))


@tool(idempotent=True)
def write_file(path: str, content: str) -> str:
    """Write a text file in your working folder, in place of any that is there. Missing folders are made.

    Args:
        path: Relative to the working folder.
    """
    if (place := _inside(path)).exists() and not place.is_file():
        raise Failure(f"{path} is there already, and is not a file.")
    with _writing:
        place.parent.mkdir(parents=True, exist_ok=True)
        return f"Wrote {place.write_bytes(content.encode())} bytes to {path}."


@tool
def edit_file(path: str, old_text: str, new_text: str, replace_all: bool = False) -> str:
    """Replace a passage of a text file in your working folder.

    Args:
        path: Relative to the working folder.
        old_text: The exact passage. It must occur only once, unless replace_all is true.
    """
    with _writing:
        as_text(content := _content(path), path)
        encoding = encoding_of(content)
        errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"  # so that stray bytes are kept
        text = content.decode(encoding, errors)
        if old_text not in text and "\r\n" in text:
            old_text, new_text = (part.replace("\r\n", "\n").replace("\n", "\r\n") for part in (old_text, new_text))
        if not (count := text.count(old_text) if old_text else 0):
            raise Failure(f"old_text does not occur in {path}.")
        if count > 1 and not replace_all:
            raise Failure(f"old_text occurs {count} times in {path}. Give more of it, or set replace_all.")
        _inside(path).write_bytes(text.replace(old_text, new_text).encode(encoding, errors))
    return f"Replaced {count} passage{'s' * (count > 1)} in {path}."


@tool(idempotent=True)
def list_files(path: str = ".") -> str:
    """List the files in your working folder, or in a folder of it, with their sizes in bytes."""
    if not (folder := _inside(path)).is_dir():
        raise Failure(f"{path} is not a folder.")
    lines = list(itertools.islice(_listing(folder, _inside(".")), MOST_LISTED + 1))
    more = ["[There are more; list one of the folders.]"] * (len(lines) > MOST_LISTED)
    return "\n".join([*sorted(lines[:MOST_LISTED]), *more]) or "[The folder is empty.]"


FILE_TOOLS = (read_file, write_file, edit_file, list_files)


def _inside(path: str) -> Path:
    """Resolve a path, with its links. Raises `Failure` if it leads out of the workdir."""
    workdir = current_call().workdir.resolve()
    if not (place := Path(os.path.realpath(workdir / path))).is_relative_to(workdir):
        raise Failure(f"{path} is outside your working folder.")
    return place


def _content(path: str) -> bytes:
    if not (place := _inside(path)).is_file():
        raise Failure(f"{path} is not a file." if place.exists() else f"There is no file {path}.")
    if (size := place.stat().st_size) > LARGEST_FILE:
        raise Failure(f"{path} has {size} bytes, and this tool reads at most {LARGEST_FILE}.")
    return place.read_bytes()


def _listing(top: Path, workdir: Path) -> Iterator[str]:
    """Yield a line for each entry, the nearest first."""
    folders = [top]
    for folder in folders:
        for place in sorted(folder.iterdir()):
            name = place.relative_to(workdir)
            if place.is_symlink():
                yield f"{name} -> {place.readlink()}"
            elif place.is_dir():
                yield f"{name}/"
                folders += [place] * (place.name != ".git")
            else:
                yield f"{name} ({place.stat().st_size})"
