"""Lets a project's pinned versions give way to a framework that its driver can drive.

A generator pins the versions of its day, so most published projects name some on which no driver can load.
"""

import re
from collections.abc import Iterable
from contextlib import suppress

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.runner.environments.installing import Installer, say

FRAMEWORKS = (
    "autogen-agentchat",
    "crewai",
    "deepagents",
    "langchain",
    "langgraph",
    "openai-agents",
    "pydantic-ai-slim",
)
NAME = re.compile(r"[a-z0-9][a-z0-9-]*")  # as uv writes that of a package


def frameworks_in(needs: Iterable[str]) -> list[Requirement]:
    return [need for need in map(Requirement, needs) if need.name in FRAMEWORKS]


class Pins:
    def __init__(self, installer: Installer) -> None:
        self.installer = installer
        self.pinned = {str(canonicalize_name(need.name)): need for need in installer.named if need.specifier}
        self.capped = {str(canonicalize_name(need.name)) for need in installer.named if _has_a_top(need)}
        self.left_out: set[str] = set()
        self.added: list[str] = []

    def install_framework(self, of_runtime: list[str]) -> None:
        """Install the framework at a version that can be driven, and the rest of its extra at any."""
        frameworks = frameworks_in(of_runtime)
        needs = [*frameworks, *(Requirement(need).name for need in of_runtime)]
        with suppress(Mendable):
            self.installer.install(needs)
            return
        for framework in frameworks:
            if framework.name == "crewai":
                self._part_from_its_tools(framework)
            elif framework.name == "langchain":
                self.added.append("langchain-classic")  # which has what LangChain 1 left out
        say(f"The runtime needs {' and '.join(map(str, frameworks))}, so any lock of the project is left aside")
        self._leave_out({name for name in self.capped if name.startswith(_families(frameworks))})
        self.install(needs)

    def install(self, needs: Iterable[object]) -> None:
        """Install these beside the agent's packages, without the pins that uv names in a conflict with them."""
        lines = [*map(str, needs), *self.added]
        ours = _families(map(Requirement, lines))
        while True:
            try:
                return self.installer.install(lines)
            except Mendable as conflict:
                named = set(NAME.findall(str(conflict)))
                in_the_way = (named & self.pinned.keys()) - self.left_out
                if not (in_the_way and any(name.startswith(ours) for name in named)):
                    raise
            self._leave_out(in_the_way & self.capped or in_the_way)

    def _leave_out(self, names: set[str]) -> None:
        self.left_out |= names
        self.installer.unpin(self.left_out)
        if names:
            say(f"Using other versions than {', '.join(str(self.pinned[name]) for name in sorted(names))}")

    def _part_from_its_tools(self, crewai: Requirement) -> None:
        """Each crewai-tools pins one CrewAI, though an index may not have the two at the same version."""
        named = [(canonicalize_name(need.name), need.extras) for need in self.installer.named]
        extras = {extra for name, extras in named if name == "crewai" for extra in extras}
        extras.add("chromadb")  # which CrewAI used to bring, and which an older crewai-tools imports
        self.installer.overrides = [f"crewai[{','.join(sorted(extras - {'tools'}))}]{crewai.specifier}"]
        if "tools" in extras or "crewai-tools" in dict(named):
            self.added.append("crewai-tools" + ",".join(str(top) for top in crewai.specifier if top.operator == "<"))


def _has_a_top(need: Requirement) -> bool:
    return any(limit.operator not in (">", ">=", "!=") for limit in need.specifier)


def _families(needs: Iterable[Requirement]) -> tuple[str, ...]:
    """List how the names of these packages, and of those that go with them, begin."""
    return tuple(need.name.removesuffix("-slim").removesuffix("-agentchat") for need in needs)
