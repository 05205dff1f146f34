"""What the hooks share within one turn: where the code stands, and what earlier turns have stored."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from crewai.hooks.dispatch import HookAborted

from molecule_runtime.adapters.frameworks.drivers.crewai import values
from molecule_runtime.adapters.frameworks.named_texts import NamedTexts
from molecule_runtime.adapters.frameworks.steps import Offers, Steps
from molecule_runtime.kernel import Failure, Mendable, Stop
from molecule_runtime.kernel.transcript import State

T = TypeVar("T")
PLACE = "crewai"  # in a `State`: the key of a record's place


@dataclass(frozen=True)
class Scope:
    """The call of a flow's method that the running code belongs to, if any."""

    lane: str = ""  # what the names of its lanes begin with
    resumed: Callable[[], None] = lambda: None  # to be told that its code goes on after a wait
    in_tool: bool = False


class Turn:
    def __init__(self, steps: Steps, offers: Offers) -> None:
        self.steps, self.offers = steps, offers | {"system_prompt": self._take_prompt}
        self._texts = NamedTexts(steps.run)
        stored = (entry.data for entry in steps.run.entries if isinstance(entry, State) and PLACE in entry.data)
        self.records = {data[PLACE]: {key: self._read(each) for key, each in data.items()} for data in stored}
        self.model = ""  # the name of the workspace's model, once a client has been made for it
        self.prompt_taken = False
        self.task_given = False  # whether the agent's code has it, from a kickoff or from `input()`
        self.typed: list[str] = []  # the values of the task that `input()` has yet to return
        self.crew: Any = None  # the one that has it
        self.replaced: dict[str, tuple[Any, Any]] = {}  # by input of the first kickoff: the code's value, and ours
        self.answer: str | None = None  # this and the next are of the latest outermost kickoff
        self.error: Exception | None = None
        self.flows: dict[str, Any] = {}  # by place: the runs of flows that have begun
        self._counts: Counter[str] = Counter()
        self._warned: set[str] = set()

    def next_place(self, name: str) -> str:
        """Name the next occurrence of something."""
        self._counts[name] += 1
        return f"{name}#{self._counts[name]}/"

    async def store(self, place: str, *, step: bool = False, **data: Any) -> None:
        """Store a record, with the files that have changed. It belongs on the kernel's loop."""
        written = {key: self._written(each) for key, each in data.items()}
        with aborting():
            await self.steps.run.save_state({PLACE: place, **written}, step=step)

    def first_values(self, place: str, present: Mapping[str, Any], **more: Any) -> dict[str, Any]:
        """Store these values, or return those that differed in the turn that did. Such are dates and random ones."""
        trees = {name: tree for name, value in present.items() if values.is_storable(tree := values.encode(value))}
        if place not in self.records:
            self.steps.block_on(self.store(place, values=list(trees.items()), **more))
            return {}
        mask, first = self.steps.run.journal.mask, self.records[place]["values"]
        return {name: values.decode(tree) for name, tree in first if mask(tree) != mask(trees.get(name))}

    async def warn(self, warning: str) -> None:
        """Put a warning on the work, once. It belongs on the kernel's loop."""
        if warning not in self._warned:
            self._warned.add(warning)
            await self.steps.run.event("warning", why=warning)

    def _written(self, tree: Any) -> Any:
        if isinstance(tree, list | tuple):
            return list(map(self._written, tree))
        return {"parts": parts} if isinstance(tree, str) and (parts := self._texts.split(tree))[1:] else tree

    def _read(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return list(map(self._read, tree))
        try:
            return self._texts.join(tree["parts"]) if isinstance(tree, dict) else tree
        except Failure as failure:
            raise Mendable(f"A stored value cannot be read. {failure}") from None

    def _take_prompt(self) -> str:
        self.prompt_taken = True
        return self.steps.system_prompt  # CrewAI takes no None


current: ContextVar[Turn] = ContextVar("current")
scope: ContextVar[Scope] = ContextVar("scope", default=Scope())  # noqa: B039 (it is frozen)


@contextmanager
def set_to(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def aborting() -> Iterator[None]:
    try:
        yield
    except Stop as stop:  # as the one exception that CrewAI neither retries nor loses in a thread
        raise HookAborted(str(stop)) from None
