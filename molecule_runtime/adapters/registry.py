"""Finds the adapter of a runtime: ours by name, others' by entry point or by module."""

import functools
import importlib
import importlib.util
import pkgutil
from importlib.metadata import entry_points

from molecule_runtime.adapters.base import Adapter, Capabilities
from molecule_runtime.kernel import Failure
from molecule_runtime.spec import AgentSpec

OURS = {
    "builtin": "molecule_runtime.adapters.builtin:BuiltinAdapter",
    "command": "molecule_runtime.adapters.command:CommandAdapter",
    "echo": "molecule_runtime.adapters.echo:EchoAdapter",
}


@functools.cache
def known() -> dict[str, str]:
    """Every runtime that has an adapter, whether or not its framework is installed."""
    return {point.name: point.value for point in entry_points(group="molecule.adapters")} | OURS


def adapter_for(runtime: str) -> type[Adapter]:
    if runtime not in known():
        raise Failure(f"Unknown runtime {runtime!r}; the runtimes are {', '.join(sorted(known()))}.")
    adapter: type[Adapter] = pkgutil.resolve_name(known()[runtime])
    return adapter


def installed() -> list[str]:
    """The runtimes that this environment can run."""
    return [name for name in known() if all(map(importlib.util.find_spec, adapter_for(name).requires))]


def capabilities(spec: AgentSpec) -> Capabilities:
    """As far as they can be known without running agent code."""
    return adapter_for(spec.runtime).capabilities if spec.runtime in known() else Capabilities()


def load(spec: AgentSpec) -> Adapter:
    """For runners only: an `adapter_module` is agent code."""
    if module := spec.runtime_config.adapter_module:
        adapter: Adapter = importlib.import_module(module).Adapter(spec)
        return adapter
    return adapter_for(spec.runtime)(spec)
