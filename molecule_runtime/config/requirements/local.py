"""Lists the files of a local package, so that they can be watched, and copied for its build."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from pathspec import GitIgnoreSpec

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.spec import CACHES, INSTALLED_PACKAGES

MOST_FILES = 10_000
LEFT_OUT = GitIgnoreSpec.from_lines([*CACHES, *INSTALLED_PACKAGES, "*.egg-info/", "/build/", "/dist/"])
OF_A_BUILD = (".py", ".toml", ".cfg", ".in", ".pyx", ".c", ".h")


def files_in(files: Files, path: Path) -> list[Path]:
    """List a file, or those in a folder, without hidden files and what tools have left there."""
    if files.is_file(path):
        return [path]
    found = list(islice(_walk(files, path, path), MOST_FILES + 1)) if files.is_dir(path) else []
    if len(found) > MOST_FILES:
        raise ConfigError(f"A local package may have at most {MOST_FILES:,} files.", path)
    return found


def is_only_the_agents(name: Path) -> bool:
    """Tell whether a file of an agent's folder is no part of the package that the folder also is, as a prompt is."""
    if len(name.parts) > 1:
        return name.parts[0] in ("skills", "plugins")
    return name.suffix not in OF_A_BUILD and not name.name.lower().startswith(("version", "requirements"))


def _walk(files: Files, top: Path, folder: Path) -> Iterator[Path]:
    for path in files.listing(folder):
        if not path.is_dir():
            yield from [path] if files.is_file(path) else []
        elif not (path.is_symlink() or LEFT_OUT.match_file(f"{path.relative_to(top)}/")):
            yield from [] if (path / "pyvenv.cfg").exists() else _walk(files, top, path)
