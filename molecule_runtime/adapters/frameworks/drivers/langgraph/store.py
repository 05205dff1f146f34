"""A LangGraph store whose items the platform keeps. Each write is stored together with an entry of the transcript."""

import uuid
from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

from langchain_core.runnables import ensure_config
from langgraph.store.base import BaseStore, GetOp, Item, ListNamespacesOp, PutOp, SearchItem, SearchOp
from langgraph.store.memory import InMemoryStore
from pydantic_core import to_jsonable_python

from molecule_runtime.adapters.frameworks.drivers.langgraph.embedding import Embedder
from molecule_runtime.adapters.frameworks.drivers.langgraph.store_log import StoreLog
from molecule_runtime.adapters.frameworks.loops import Awaited
from molecule_runtime.adapters.frameworks.patching import hook_pair
from molecule_runtime.adapters.frameworks.steps import Steps, digest
from molecule_runtime.kernel import Reason, Stop, ports
from molecule_runtime.kernel.store import WRITE, Listing, Search, Write
from molecule_runtime.text import clean

_replaced: ContextVar[tuple[Any, Any]] = ContextVar("replaced", default=(None, None))  # a graph's own store, and ours


class PlatformStore(BaseStore):
    supports_ttl = True

    def __init__(self, steps: Steps, port: ports.Store) -> None:
        self.steps, self.run, self.port = steps, steps.run, port
        settings = getattr(self.run.spec.runtime_config, "store", None) or {}
        self.ttl_config = settings.get("ttl")
        self.embedder = Embedder(steps, settings.get("index"))
        self._log = StoreLog(self.run.conversation)  # a node that `interrupt` ended runs again in the next task

    async def in_place_of(self, own: Any) -> Any:
        """Return the store for a graph that was compiled with `own`, which stays unless it is empty and in memory."""
        if type(own) is not InMemoryStore:
            return self if own is None else own
        if any(own._data.values()):
            why = "The graph's InMemoryStore was filled by its code, so it is kept, and what is put in it can be lost."
            await self.steps.on_kernel_loop(self.run.event("warning", why=why))
            return own
        if own.index_config:
            self.embedder = Embedder(self.steps, own.index_config)
        _replaced.set((own, self))
        return self

    def batch(self, ops: Iterable[Any]) -> list[Any]:
        return self.steps.block_on(self.perform(list(ops)))

    async def abatch(self, ops: Iterable[Any]) -> list[Any]:
        return await self.steps.on_kernel_loop(self.perform(list(ops)))

    async def perform(self, ops: Iterable[Any]) -> list[Any]:
        """Carry out a batch on the kernel's loop. Its reads come first, as in LangGraph's own stores."""
        ops, lane = list(ops), ensure_config()["configurable"].get("checkpoint_ns") or self.run.request.id
        with self.steps.noting_stops(lane):
            results = [None if isinstance(op, PutOp) else await self._read(op, lane) for op in ops]
            for op in ops:
                if isinstance(op, PutOp):
                    await self._write(op, lane)
        return results

    async def _read(self, op: Any, lane: str) -> Any:
        place, asked = self.steps.place(lane), digest(type(op).__name__, op)
        if (found := self._log.recall(place, asked)) is None:
            found = self._log.hold(place, asked, await self._ask(op, lane))
        if isinstance(op, ListNamespacesOp):
            return list(map(tuple, found))
        items = [item | {"namespace": tuple(item["namespace"])} for item in _as_json(found)]  # copies, to be changed
        if isinstance(op, SearchOp):
            return [SearchItem(**item) for item in items]
        return Item(**{name: value for name, value in items[0].items() if name != "score"}) if items else None

    async def _ask(self, op: Any, lane: str) -> list[Any]:
        if isinstance(op, ListNamespacesOp):
            prefixes, suffixes = (
                [clean(list(each.path)) for each in op.match_conditions or () if each.match_type == kind]
                for kind in ("prefix", "suffix")
            )
            listing = Listing(
                prefixes=prefixes, suffixes=suffixes, depth=op.max_depth, limit=op.limit, offset=op.offset
            )
            return await self.port.namespaces(listing)
        if isinstance(op, GetOp):
            search = Search(namespace=clean(list(op.namespace)), key=clean(op.key))
        else:
            search = Search(namespace=clean(list(op.namespace_prefix)), limit=op.limit, offset=op.offset)
            search.filter = self.run.journal.mask(_as_json(op.filter or {}))
            search.vector = await self.embedder.of_query(op.query, lane)
        search.refresh = op.refresh_ttl and not self.run.request.dry_run
        return [item.model_dump(mode="json") for item in await self.port.search(search)]

    async def _write(self, op: Any, lane: str) -> None:
        await self.steps.check_lane(lane)
        if self.run.request.dry_run:
            plan = f"Would {'delete' if op.value is None else 'store'} {op.key} in {'.'.join(op.namespace)}"
            raise self.run.halt(Stop(Reason.DRY_RUN, result=plan))
        value = None if op.value is None else self.run.journal.mask(_as_json(dict(op.value)))
        write = Write(
            id=uuid.uuid4(),
            namespace=clean(list(op.namespace)),
            key=clean(op.key),
            value=value,
            ttl_seconds=None if op.ttl is None else op.ttl * 60,
        )
        if record := self._log.record_of(self.steps.place(lane), write):
            write.vectors = await self.embedder.of_value(value, op.index, lane)
            self.port.stage(write)
            await self.run.save_state({WRITE: str(write.id), **record})


@hook_pair(InMemoryStore, "batch", "abatch")
async def _batch(steps: Steps, original: Awaited, store: Any, ops: Any) -> Any:
    """Serve code that uses the graph's own store by its name."""
    own, ours = _replaced.get()
    return await (ours.perform(ops) if store is own else original(store, ops))


def _as_json(value: Any) -> Any:
    return to_jsonable_python(clean(value), inf_nan_mode="null", bytes_mode="base64")
