"""Notices that the modules which a runner has imported from the agent's folder have been edited since."""

import sys
from pathlib import Path


class Sources:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._seen: set[str] = set()
        self._written_at: dict[Path, int] = {}

    def note_imports(self) -> None:
        for name in sys.modules.copy().keys() - self._seen if self.folder else ():
            self._seen.add(name)
            file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
            if isinstance(file, str) and file.startswith(self.folder):
                self._written_at[Path(file)] = _written_at(Path(file))

    def are_edited(self) -> bool:
        return any(_written_at(file) != then for file, then in list(self._written_at.items()))


def _written_at(file: Path) -> int:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return 0
