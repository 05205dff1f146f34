"""A LangGraph checkpointer whose store is the journal, and whose thread is the conversation."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from langgraph.checkpoint.base import WRITES_IDX_MAP, BaseCheckpointSaver, CheckpointTuple, writes_sort_key

from molecule_runtime.adapters.frameworks.drivers.langgraph import handled
from molecule_runtime.adapters.frameworks.drivers.langgraph.values import ValueStore
from molecule_runtime.adapters.frameworks.history import is_summarised, since_start
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.transcript import Entry, Input, State

Record = dict[str, Any]
Config = Any


class JournalSaver(BaseCheckpointSaver[int]):
    """Stores records as `State` entries: a checkpoint's changed channels, a node's writes, a tool's output, the end."""

    def __init__(self, steps: Steps) -> None:
        super().__init__()
        self.steps, self._lock = steps, threading.Lock()
        self.counted: set[str] = set()  # tasks that called a model or a tool; any other is a step in itself
        self._reset()
        try:
            self._follow(steps.run.history)
        except KeyError:  # the start of the conversation is gone, so a new thread starts from the messages left
            self._reset()
        if is_summarised(steps.run.entries):
            self._reset()
        own = _records(steps.run.entries)
        self.resuming = bool(own)
        try:
            for record in own:
                self._apply(record)
        except KeyError:
            raise Failure("This graph's checkpoint builds on a part of the conversation that is gone.") from None

    def get_tuple(self, config: Config) -> CheckpointTuple | None:
        ns = config["configurable"].get("checkpoint_ns", "")
        place = (ns, config["configurable"].get("checkpoint_id") or self.latest.get(ns, ""))
        if (record := self.checkpoints.get(place)) is None:
            return None
        get, writes = self.values.get, self.writes[place]
        ordered = sorted(writes, key=lambda key: writes_sort_key(*key))
        return CheckpointTuple(
            config=_at(config, record["id"]),
            checkpoint=get(record["checkpoint"]) | {"channel_values": {k: get(v) for k, v in record["values"].items()}},
            metadata=get(record["metadata"]),
            parent_config=_at(config, record["parent"]) if record["parent"] else None,
            pending_writes=[(key[1], writes[key][0], get(writes[key][1])) for key in ordered],
        )

    def put(self, config: Config, checkpoint: Any, metadata: Any, new_versions: Any) -> Config:
        self.steps.block_on(self.store(self._checkpoint(config, checkpoint, metadata, new_versions)))
        return _at(config, checkpoint["id"])

    def put_writes(self, config: Config, writes: Sequence[tuple[str, Any]], task_id: str, task_path: str = "") -> None:
        self.steps.block_on(self._store_writes(self._writes(config, writes, task_id, task_path), writes))

    async def aget_tuple(self, config: Config) -> CheckpointTuple | None:
        return self.get_tuple(config)

    async def aput(self, config: Config, checkpoint: Any, metadata: Any, new_versions: Any) -> Config:
        await self.steps.on_kernel_loop(self.store(self._checkpoint(config, checkpoint, metadata, new_versions)))
        return _at(config, checkpoint["id"])

    async def aput_writes(
        self, config: Config, writes: Sequence[tuple[str, Any]], task_id: str, task_path: str = ""
    ) -> None:
        await self.steps.on_kernel_loop(self._store_writes(self._writes(config, writes, task_id, task_path), writes))

    def put_value(self, value: Any) -> Any:
        with self._lock:
            return self.values.put(value)

    async def store(self, record: Record) -> None:
        """Store a record. Call it on the kernel's loop, so that no part is stored after a record that uses it."""
        channels = [channel for channel, _ in record.get("writes", ())]
        if "__error__" in channels:  # the node will run again, which is all that its error would say
            return
        with self._lock:
            record = record | {"parts": self.values.take_new()}
        self._apply(record)
        await self.steps.run.save_state({"graph": record}, step=record.get("node", False))
        if "changed" in record and not record["ns"]:
            await self.steps.run.check()

    async def _store_writes(self, record: Record, writes: Sequence[tuple[str, Any]]) -> None:
        await self.store(record)
        await handled.record(self.steps, writes)

    def _checkpoint(self, config: Config, checkpoint: Any, metadata: Any, new_versions: Any) -> Record:
        values = checkpoint["channel_values"]
        return {
            "ns": config["configurable"].get("checkpoint_ns", ""),
            "id": checkpoint["id"],
            "parent": config["configurable"].get("checkpoint_id"),
            "changed": {name: self.put_value(values[name]) for name in new_versions if name in values},
            "kept": [name for name in values if name not in new_versions],
            "checkpoint": self.put_value({**checkpoint, "channel_values": {}}),
            "metadata": self.put_value(metadata),
        }

    def _writes(self, config: Config, writes: Sequence[tuple[str, Any]], task_id: str, task_path: str) -> Record:
        return {
            "ns": config["configurable"].get("checkpoint_ns", ""),
            "id": config["configurable"]["checkpoint_id"],
            "task": [task_path, task_id],
            "writes": [[channel, self.put_value(value)] for channel, value in writes],
            "node": task_id not in self.counted and not any(channel in WRITES_IDX_MAP for channel, _ in writes),
        }

    def _apply(self, record: Record) -> None:
        self.values.parts.update(record["parts"])
        if "changed" in record:
            before = self.checkpoints[record["ns"], record["parent"]]["values"] if record["parent"] else {}
            values = {name: before[name] for name in record["kept"] if name in before} | record["changed"]
            self.checkpoints[record["ns"], record["id"]] = record | {"values": values}
            self.latest[record["ns"]] = record["id"]
        elif "writes" in record:
            path, task = record["task"]
            for n, (channel, tree) in enumerate(record["writes"]):
                self.writes[record["ns"], record["id"]][path, task, WRITES_IDX_MAP.get(channel, n)] = (channel, tree)
        elif "call" in record:
            self.outputs[record["call"]] = record["output"]

    def _reset(self) -> None:
        self.values = ValueStore()
        self.checkpoints: dict[tuple[str, str], Record] = {}
        self.writes: defaultdict[tuple[str, str], dict[tuple[str, str, int], tuple[str, Any]]] = defaultdict(dict)
        self.latest: dict[str, str] = {}
        self.outputs: dict[str, Any] = {}
        self.unseen: Sequence[Entry] = self.steps.run.history  # what the thread lacks of the conversation
        self.interrupted = False  # whether the graph's last answer was a question

    def _follow(self, history: Sequence[Entry]) -> None:
        """Rebuild the thread up to the last task that the graph finished: a cancelled one may have left calls open."""
        starts = [n for n, entry in enumerate(history) if isinstance(entry, Input)]
        for start, end in zip(starts, [*starts[1:], len(history)], strict=False):
            if is_summarised(history[start:end]):  # the thread had outgrown the model, and a new one began
                self._reset()
            records = _records(history[start:end])
            if records and "interrupted" in records[-1]:
                for record in records:
                    self._apply(record)
                self.unseen, self.interrupted = history[end:], records[-1]["interrupted"]


def _records(entries: Sequence[Entry]) -> list[Record]:
    return [entry.data["graph"] for entry in since_start(entries) if isinstance(entry, State) and "graph" in entry.data]


def _at(config: Config, checkpoint_id: str) -> Config:
    where = config["configurable"]
    place = {"thread_id": where["thread_id"], "checkpoint_ns": where.get("checkpoint_ns", "")}
    return {"configurable": place | {"checkpoint_id": checkpoint_id}}
