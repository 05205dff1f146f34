"""Opens CrewAI's memory store only when it is used, and says when a crew has to do without its knowledge."""

import threading
from typing import Any

from crewai.knowledge.knowledge import Knowledge
from crewai.memory.storage.factory import set_memory_storage_factory

from molecule_runtime.adapters.frameworks.drivers.crewai.turn import current
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel.ending import describe


class LazyStorage:
    """Every flow has a store, and loading it costs a runner seconds."""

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


@hook(Knowledge, "__init__")
@hook(Knowledge, "add_sources")
def _index(steps: Steps, original: Any, *args: Any, **kwargs: Any) -> None:
    try:
        original(*args, **kwargs)
    except Exception as error:  # which a crew swallows
        steps.block_on(current.get().warn(f"The knowledge sources could not be indexed: {describe(error)}"))
        raise
