"""Starts a project's workdir with its data files, since its code opens them by paths relative to its own folder."""

import logging
import os
import shutil
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from pathspec import GitIgnoreSpec

from molecule_runtime.spec import CACHES, INSTALLED_PACKAGES, AgentSpec
from molecule_runtime.text import encoding_of

logger = logging.getLogger(__name__)

MOST_BYTES = 50 << 20
MOST_FILES = 5000
OF_THE_PROJECT = ["README*", "LICENSE*", "AGENTS.md", "CLAUDE.md", "Makefile", "Dockerfile", "*.lock", "tests/"]
OF_THE_PROJECT += ["pyproject.toml", "requirements*.txt", "langgraph.json"]
NO_DATA = (".*", "*.env", "*.py", "*.egg-info/", *CACHES, *INSTALLED_PACKAGES, *(f"/{name}" for name in OF_THE_PROJECT))


def seed(spec: AgentSpec, folder: Path) -> None:
    """Copy the files into an empty folder, the smallest first, as far as the limits allow."""
    root = Path(spec.config_path)
    ignored = _gitignore(root) + GitIgnoreSpec.from_lines(NO_DATA)
    found = {path: path.stat().st_size for path in islice(_walk(root, root, ignored), MOST_FILES)}
    found.pop(root / spec.env_file, None)
    room = min(MOST_BYTES, spec.runtime_config.workdir.max_size // 2)
    for path in sorted(found, key=found.__getitem__):
        if (room := room - found[path]) < 0:
            logger.warning("%s and the project's larger files are too much to copy into a workdir.", path)
            break
        (copy := folder / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
        copy.chmod(0o755 if os.access(path, os.X_OK) else 0o644)


def _gitignore(root: Path) -> GitIgnoreSpec:
    """Read what git ignores, which is often a credential, and which a deploy leaves out too."""
    content = path.read_bytes() if (path := root / ".gitignore").is_file() else b""
    ignored = GitIgnoreSpec([])
    for line in content.decode(encoding_of(content), "replace").lstrip("\ufeff").splitlines():
        try:
            ignored += GitIgnoreSpec.from_lines([line])
        except ValueError:  # git lets a line that it cannot read match nothing
            continue
    return ignored


def _walk(root: Path, folder: Path, ignored: GitIgnoreSpec) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        name = path.relative_to(root).as_posix()
        if path.is_symlink() or not os.access(path, os.R_OK):
            continue
        if path.is_file() and not ignored.match_file(name):
            yield path
        elif path.is_dir() and not (ignored.match_file(f"{name}/") or (path / "pyvenv.cfg").exists()):
            yield from _walk(root, path, ignored)
