"""Tells which method of a flow changed what, although methods that run side by side share one state."""

import json
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import CodeType
from typing import Any

from crewai import Flow

from molecule_runtime.adapters.frameworks.drivers.crewai import values
from molecule_runtime.adapters.frameworks.drivers.crewai.values import Change

ATTRIBUTE = "self."  # before the name of what is kept on the flow itself, and not in its state


class FlowState:
    """A change belongs to the method that last took up the state, among those whose code names that field."""

    def __init__(self, flow: Any) -> None:
        self.flow = flow
        self._seen: dict[str, values.Tree] = {}
        self._running: dict[str, set[object]] = {}  # the names that each uses, the latest to take up the state last
        self._changes: defaultdict[str, list[Change]] = defaultdict(list)
        self._lock = threading.RLock()

    @property
    def fields(self) -> dict[str, Any]:
        state = self.flow._state
        own = {
            ATTRIBUTE + name: value for name, value in vars(self.flow).copy().items() if name not in Flow.model_fields
        }
        return {name: value for name, value in dict(state).items() if isinstance(name, str)} | own

    def begin(self, first: Mapping[str, Any]) -> None:
        for name, value in first.items():
            self._set(name, value)
        self._seen = self._trees()

    def taken_up_by(self, method: str, code: CodeType | None = None) -> None:
        with self._lock:
            if self._running and next(reversed(self._running)) != method:
                self._attribute_changes()
            names = self._running[method] = self._running.pop(method, set())
            names.update((*code.co_names, *code.co_consts) if code else ())

    def finish(self, method: str) -> list[Change]:
        """Return the changes that a method has made."""
        with self._lock:
            self._attribute_changes(finishing=method)
            self._running.pop(method, None)
            return self._changes.pop(method, [])

    def redo(self, changes: Sequence[Change]) -> None:
        if not changes:
            return
        with self._lock:
            tree, names = _as_tree(self._seen), set()
            for change in changes:
                tree = values.changed(tree, change)
                names.add(json.loads(change[0][0]))
            trees = dict(tree[1:])
            for name in names & trees.keys():
                self._set(name, values.decode(trees[name]))
            for name in names - trees.keys():
                self._holder(name).pop(name.removeprefix(ATTRIBUTE), None)
            self._seen = self._trees()

    def _attribute_changes(self, finishing: str = "") -> None:
        """Share out what has changed. Attributes are set without a word, so they wait for a method to finish."""
        now = self._trees()
        if not finishing:
            kept = {name: tree for name, tree in self._seen.items() if name.startswith(ATTRIBUTE)}
            now = {name: tree for name, tree in now.items() if not name.startswith(ATTRIBUTE)} | kept
        latest = list(reversed(self._running)) or [finishing]
        for change in values.changes(_as_tree(self._seen), _as_tree(now)):
            name = json.loads(change[0][0])
            naming = (method for method in latest if name in self._running.get(method, ()))
            self._changes[finishing if name.startswith(ATTRIBUTE) else next(naming, latest[0])].append(change)
        self._seen = now

    def _trees(self) -> dict[str, values.Tree]:
        return {name: values.encode(value) for name, value in self.fields.items()}

    def _holder(self, name: str) -> Any:
        state = self.flow._state
        if name.startswith(ATTRIBUTE):
            return vars(self.flow)
        if isinstance(state, dict):
            return state
        return vars(state) if name in vars(state) or state.model_extra is None else state.model_extra

    def _set(self, name: str, value: Any) -> None:
        self._holder(name)[name.removeprefix(ATTRIBUTE)] = value


def _as_tree(fields: Mapping[str, values.Tree]) -> values.Tree:
    return ["dict", *map(list, fields.items())]
