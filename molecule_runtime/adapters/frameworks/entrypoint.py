"""Loads the user's own graph, crew or agent, which `runtime_config.entrypoint` names."""

import functools
import inspect
import re
import runpy
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from molecule_runtime.adapters.base import import_agent_code, import_roots
from molecule_runtime.config.files import inside
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.spec import AgentSpec

DOTTED = r"[\w-]+(\.[\w-]+)*"
CREWAI_FILES = (".py", ".json", ".jsonc", ".yaml", ".yml")  # a script or a definition, which runs as a whole


class Entrypoint:
    """`module:attribute`, or `path/to/file.py:attribute` in the agent's folder. For CrewAI it may be a file alone."""

    def __init__(self, spec: AgentSpec) -> None:
        self.spec, self.name = spec, spec.runtime_config.entrypoint
        self.place, _, self.attribute = self.name.replace("\\", "/").partition(":")
        self._used: Any = None

    @property
    def file(self) -> Path | None:
        """The file that it names, if it is given as a path."""
        if not (self.spec.config_path and self.place.endswith(".py" if self.attribute else CREWAI_FILES)):
            return None
        path = inside(Path(self.spec.config_path), self.place)
        return path if path and path.is_file() else None

    @property
    def module(self) -> str:
        """The module's name. A file has the one by which its neighbours import it, so that it is not run twice."""
        if self.file is None:
            return self.place
        file, roots = self.file.resolve(), (root.resolve() for root in import_roots(self.spec))
        paths = [file.relative_to(root).with_suffix("") for root in roots if file.is_relative_to(root)]
        parts = min(paths, key=lambda path: len(path.parts)).parts
        if parts[1:] and parts[-1] == "__init__":
            parts = parts[:-1]
        if not any("." in part for part in parts):
            return ".".join(parts)
        name = re.sub(r"\W", "_", str(file.parent))  # no import reaches a folder with a dot in its name
        sys.modules.setdefault(name, ModuleType(name)).__path__ = [str(file.parent)]
        return f"{name}.{file.stem}"

    def problems(self) -> list[str]:
        """List what is wrong with how it is written, without running anything."""
        whole_file = self.spec.runtime == "crewai" and not self.attribute and self.place.endswith(CREWAI_FILES)
        named = self.place.endswith(".py") or re.fullmatch(DOTTED, self.place)
        if whole_file or (named and re.fullmatch(DOTTED, self.attribute)):
            return []
        return [f"runtime_config.entrypoint must be module:attribute, such as agent:graph, not {self.name!r}."]

    def load(self) -> Any:
        """Import its module, and return what it names."""
        if self.file is None and not (self.attribute and re.fullmatch(DOTTED, self.place)):
            raise Misdeployed(f"The agent's folder has no file {self.place}; see runtime_config.entrypoint.")
        return self._pick(vars(import_agent_code(self.module, self.spec)))

    def call(self, function: Callable[..., Any], offers: Mapping[str, Callable[[], Any]]) -> Any:
        """Call a function with the offers that it asks for."""
        return function(**{name: offers[name]() for name in self._asked(function, offers)})

    async def build(self, kinds: tuple[type, ...], offers: Mapping[str, Callable[[], Any]], *, stateful: bool) -> Any:
        """Return the object named, or what the function named makes of the offers that it asks for.

        A stateful object serves one turn, so for the next its module is run afresh.
        """
        found = self.load()
        if callable(found) and not isinstance(found, kinds):
            found = self.call(found, offers)
            found = await found if inspect.isawaitable(found) else found
            found = found.crew() if getattr(found, "is_crew_class", False) else found  # CrewAI's @CrewBase
        elif stateful and found is self._used:
            found = self._pick(runpy.run_module(self.module))
        if not isinstance(found, kinds):
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise Misdeployed(f"The entrypoint {self.name} must be or return a {wanted}, not a {type(found).__name__}.")
        if stateful and found is self._used:
            raise Misdeployed(
                f"The entrypoint {self.name} keeps state, so it must be a function that builds a new one."
            )
        self._used = self._used or found
        return found

    def _pick(self, names: Mapping[str, Any]) -> Any:
        first, *rest = self.attribute.split(".")
        try:
            return functools.reduce(getattr, rest, names[first])
        except (KeyError, AttributeError):
            raise Misdeployed(
                f"The module {self.module} has no {self.attribute}; see runtime_config.entrypoint."
            ) from None

    def _asked(self, function: Callable[..., Any], offers: Mapping[str, Any]) -> list[str]:
        parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if parameter.name not in offers and parameter.default is parameter.empty and not variadic:
                raise Misdeployed(
                    f"The entrypoint {self.name} takes {parameter.name}; it may take {', '.join(offers)}."
                )
        return [parameter.name for parameter in parameters if parameter.name in offers]
