"""Opens CrewAI's memory store only when it is used. Every flow has one, and loading it costs a runner seconds."""

import threading
from typing import Any

from crewai.memory.storage.factory import set_memory_storage_factory


class LazyStorage:
    def __init__(self) -> None:
        self._storage: Any = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as when it is copied
            raise AttributeError(name)
        with _opening:
            if self._storage is None:
                from crewai.memory.storage.lancedb_storage import LanceDBStorage

                self._storage = LanceDBStorage()
        return getattr(self._storage, name)


_opening = threading.Lock()
set_memory_storage_factory(lambda kind: LazyStorage() if kind == "lancedb" else None)
