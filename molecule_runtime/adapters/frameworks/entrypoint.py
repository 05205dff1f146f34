"""Loads the user's own graph, crew or agent, which `runtime_config.entrypoint` names."""

import functools
import inspect
import runpy
from collections.abc import Callable, Mapping
from typing import Any

from molecule_runtime.adapters.base import import_agent_code
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.spec import AgentSpec


class Entrypoint:
    def __init__(self, spec: AgentSpec) -> None:
        self.spec, self.name = spec, spec.runtime_config.entrypoint
        self.module, _, self.attribute = self.name.partition(":")
        self._used: Any = None

    def load(self) -> Any:
        """Import its module, and return what it names."""
        return self._pick(vars(import_agent_code(self.module, self.spec)))

    async def build(self, kinds: tuple[type, ...], offers: Mapping[str, Callable[[], Any]], *, stateful: bool) -> Any:
        """Return the object named, or what the function named makes of the offers that it asks for.

        A stateful object serves one turn, so for the next its module is run afresh.
        """
        found = self.load()
        if callable(found) and not isinstance(found, kinds):
            found = found(**{name: offers[name]() for name in self._asked(found, offers)})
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
