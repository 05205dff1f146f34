"""Decides which of the files in a skill's folder belong to the skill, and so may be shown to a model."""

import os
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from molecule_runtime.config.files import Files
from molecule_runtime.spec import CACHES, INSTALLED_PACKAGES

PRIVATE = (".env", ".env.*", "*.env", ".envrc", ".auth_token", ".git", ".molecule")
LEFT_OUT = (*PRIVATE, ".DS_Store", *(name.rstrip("/") for name in (*CACHES, *INSTALLED_PACKAGES)))


def belongs(folder: Path, name: Path) -> bool:
    """Tell whether a relative path is part of a skill. Skills that lie side by side may share files through links."""
    real, reached = (Path(os.path.realpath(path)) for path in (folder, folder / name))
    bound = real.parent if real.parent.name == "skills" else real
    if name.is_absolute() or ".." in name.parts or not reached.is_relative_to(bound):
        return False
    parts = {*name.parts, *reached.relative_to(bound).parts} - {real.name}
    return not any(fnmatchcase(part, pattern) for part in parts for pattern in LEFT_OUT)


def contents(folder: Path, files: Files | None = None) -> Iterator[Path]:
    """Yield the relative paths of a skill's files, the nearest first. `files` watches the folders that were listed."""
    parents, seen = [Path()], set()
    for parent in parents:
        if (real := os.path.realpath(folder / parent)) in seen or not os.access(real, os.R_OK | os.X_OK):
            continue
        seen.add(real)
        if files:
            files.listing(folder / parent)
        for path in sorted((folder / parent).iterdir()):
            if not (belongs(folder, name := parent / path.name) and os.access(path, os.R_OK)):
                continue
            if path.is_dir():
                parents.append(name)
            elif path.is_file():
                yield name
