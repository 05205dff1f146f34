"""What an import is going to do, as plain data."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from molecule.importing.schema import Memory, RequiredSecret, Schedule
from molecule_runtime.text import preview
from workspaces.errors import Refused

Place = tuple[Path | str, int]  # a file and a line


@dataclass
class PlannedWorkspace:
    """What the files say of one workspace."""

    name: str
    place: Place
    config_path: str = ""
    overrides: dict[str, Any] | None = None  # None leaves those that were given through the API
    graph: str = ""  # of a LangGraph project
    fields: dict[str, Any] = field(default_factory=dict)  # the rest of what lifecycle.create takes
    needs: list[RequiredSecret] = field(default_factory=list)
    asks_for: list[str] = field(default_factory=list)  # the secrets that a member of a team may be given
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
    name: str = ""  # what a folder's config.yaml, or else its deploy, calls it
    env_file: str = ""  # where a project keeps secrets of its own

    @property
    def of_folder(self) -> bool:
        """Whether the plan is of one agent's folder or one project, and not of an org.yaml."""
        return self.roots[0].overrides is None

    @property
    def unread_secrets(self) -> str:
        """What to tell a user who has not given the project's own file of secrets."""
        advice = f"To store its variables as secrets, add --env-file {shlex.quote(self.env_file)}."
        return f"The project's {Path(self.env_file).name} was not read. {advice}" if self.env_file else ""

    def set_model(self, model: str) -> None:
        if model and not self.of_folder:
            raise Refused("model: The members of a team get theirs from org.yaml.")
        for planned in self.roots if model else ():
            planned.fields["model"] = model

    def add_secrets(self, secrets: Mapping[str, str]) -> None:
        """Give secrets to a folder's workspaces, or to those members of a team that ask for them and have none."""
        if unasked := [name for name in secrets if not self.takes_secret(name)]:
            advice = "Name it under required_env in org.yaml, or send variables for its secrets."
            raise Refused(f"secrets: No member of the team asks for {preview(' or '.join(unasked))}. {advice}")
        for planned in self.walk():
            own = planned.fields.get("secrets", {})
            asked = {name: value for name, value in secrets.items() if name in planned.asks_for}
            planned.fields["secrets"] = own | dict(secrets) if self.of_folder else asked | own

    def takes_secret(self, name: str) -> bool:
        return self.of_folder or any(name in planned.asks_for for planned in self.walk())

    def walk(self) -> Iterator[PlannedWorkspace]:
        for root in self.roots:
            yield from root.walk()


def deployed_org(name: str) -> str:
    """Return the `org` of a lone agent that is deployed. It goes by its name, since each checkout has another path."""
    return f"agent:{name}"
