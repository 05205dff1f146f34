"""Notices that the modules which a runner has imported from the agent's folder have been edited since."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from molecule_runtime.kernel import Reason, Stop


class Sources:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._seen: set[str] = set()
        self._written_at: dict[Path, int | None] = {}  # None if it may have been written after its import
        self._noted_at = time.time_ns()

    @contextmanager
    def unedited(self) -> Iterator[None]:
        """Guard a turn. Raises `Stop`, which has the runner replaced, if what it holds is out of date."""
        self._note_imports()
        if any(_written_at(file) != then for file, then in self._written_at.items()):
            raise Stop(Reason.RESTART, "its code was edited")
        try:
            yield
        finally:
            self._note_imports()

    def _note_imports(self) -> None:
        since, self._noted_at = self._noted_at, time.time_ns()
        for name in sys.modules.copy().keys() - self._seen if self.folder else ():
            self._seen.add(name)
            file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
            if isinstance(file, str) and file.startswith(self.folder):
                written_at = _written_at(Path(file))
                self._written_at[Path(file)] = None if since < written_at <= time.time_ns() else written_at


def _written_at(file: Path) -> int:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return 0
