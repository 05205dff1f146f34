"""What an import is going to do, as plain data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from molecule.importing.schema import Memory, RequiredSecret, Schedule

Place = tuple[Path | str, int]  # a file and a line


@dataclass
class PlannedWorkspace:
    """What the files say of one workspace."""

    name: str
    place: Place
    config_path: str = ""
    overrides: dict[str, Any] | None = None  # None leaves those that were given through the API
    fields: dict[str, Any] = field(default_factory=dict)  # the rest of what lifecycle.create takes
    needs: list[RequiredSecret] = field(default_factory=list)
    schedules: list[tuple[Schedule, Place]] = field(default_factory=list)
    memories: list[Memory] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    children: list["PlannedWorkspace"] = field(default_factory=list)

    def walk(self) -> Iterator["PlannedWorkspace"]:
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass
class Plan:
    org: str  # its name or its path, by which a later import finds the same workspaces
    roots: list[PlannedWorkspace]
    warnings: list[str] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=dict)  # those that were filled in
    version: str = ""  # of a deploy
    source: str = ""  # the path that a deploy's folder had on the machine that packed it

    @property
    def lone(self) -> PlannedWorkspace | None:
        """The one agent, if the plan is of its folder and not of an org.yaml."""
        return self.roots[0] if self.roots[0].overrides is None else None

    def walk(self) -> Iterator[PlannedWorkspace]:
        for root in self.roots:
            yield from root.walk()


def deployed_org(name: str) -> str:
    """Return the `org` of a lone agent that is deployed. It goes by its name, since each checkout has another path."""
    return f"agent:{name}"
