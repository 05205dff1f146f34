"""Decides which paths of a workdir are not stored."""

import functools
import os
import subprocess
from pathlib import Path, PurePosixPath

from pathspec import GitIgnoreSpec

from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.spec import WorkdirConfig
from molecule_runtime.workdir import scanning

GIT_TIMEOUT_S = 30


class Ignoring:
    """Matches `ignore`, but never what git tracks, nor what is in `.git`, where a branch may have any name."""

    def __init__(self, root: Path, lines: list[str]) -> None:
        self.root, self.patterns = root, _patterns(*lines)

    def __call__(self, path: str) -> bool:
        """The path of a folder ends in a slash."""
        if "/.git/" in f"/{path}" or not self.patterns.match_file(path):
            return False
        for folder in PurePosixPath(path).parents:
            try:
                index = (self.root / folder / ".git/index").stat()
            except OSError:
                continue
            tracked = _tracked(self.root / folder, scanning.signature(index))
            return str(PurePosixPath(path).relative_to(folder)) not in tracked
        return True


@functools.cache
def _patterns(*lines: str) -> GitIgnoreSpec:
    try:
        return GitIgnoreSpec.from_lines(lines)
    except ValueError as error:
        raise Mendable(f"workdir.ignore: {error}") from None


@functools.lru_cache(maxsize=16)
def _tracked(repository: Path, index: scanning.Signature) -> set[str]:
    """Return the files in a repository's index, and their folders."""
    command = ["git", "-c", "core.fsmonitor=", "--git-dir=.git", "ls-files", "-z"]
    try:
        listed = subprocess.run(command, cwd=repository, capture_output=True, timeout=GIT_TIMEOUT_S).stdout
    except (OSError, subprocess.TimeoutExpired):
        return set()
    paths: set[str] = set()
    for path in os.fsdecode(listed).split("\0"):
        while path and path not in paths:
            paths.add(path)
            path = path.rpartition("/")[0]
    return paths


_patterns(*WorkdirConfig().ignore)  # in the template, so that no runner pays for the usual ones
