"""Finds the adapter of a runtime: ours by name, others' by entry point or by module."""

import functools
import logging
import os
import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points

from molecule_runtime.adapters.base import Adapter, Capabilities, import_agent_code
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import Misdeployed, describe
from molecule_runtime.spec import AgentSpec

logger = logging.getLogger(__name__)

OTHER = "other"  # stands for what any worker can try: an `adapter_module`, or an agent with its own packages
OURS = {
    "autogen": "molecule_runtime.adapters.frameworks.adapter:AutoGenAdapter",
    "builtin": "molecule_runtime.adapters.builtin:BuiltinAdapter",
    "claude-code": "molecule_runtime.adapters.cli.claude_code:ClaudeCodeAdapter",
    "codex": "molecule_runtime.adapters.cli.codex:CodexAdapter",
    "command": "molecule_runtime.adapters.command:CommandAdapter",
    "crewai": "molecule_runtime.adapters.frameworks.adapter:CrewAIAdapter",
    "deepagents": "molecule_runtime.adapters.frameworks.adapter:DeepAgentsAdapter",
    "echo": "molecule_runtime.adapters.echo:EchoAdapter",
    "langgraph": "molecule_runtime.adapters.frameworks.adapter:LangGraphAdapter",
    "openai-agents": "molecule_runtime.adapters.frameworks.adapter:OpenAIAgentsAdapter",
    "openclaw": "molecule_runtime.adapters.cli.openclaw:OpenClawAdapter",
    "pydantic-ai": "molecule_runtime.adapters.frameworks.adapter:PydanticAIAdapter",
    "python": "molecule_runtime.adapters.python.adapter:PythonAdapter",
}


@functools.cache
def known() -> dict[str, str]:
    """Map every runtime to its adapter's import path, whether or not its framework is installed."""
    return {point.name: point.value for point in entry_points(group="molecule.adapters")} | OURS


def adapter_for(runtime: str) -> type[Adapter]:
    if runtime not in known():
        raise Misdeployed(f"Unknown runtime {runtime!r}; the runtimes are {', '.join(sorted(known()))}.")
    try:
        adapter = pkgutil.resolve_name(known()[runtime])
    except Exception as error:
        raise Misdeployed(f"The adapter of the runtime {runtime} cannot be imported: {describe(error)}") from error
    if not (isinstance(adapter, type) and issubclass(adapter, Adapter)):
        raise Misdeployed(f"The runtime {runtime} names {known()[runtime]}, which is no subclass of Adapter.")
    return adapter


def installed() -> list[str]:
    """List the runtimes that this environment can run. One broken package does not take the others with it."""
    runtimes = []
    for runtime in known():
        try:
            runtimes += [runtime] if adapter_for(runtime).installed() else []
        except Failure as failure:
            logger.warning("%s", failure)
    return runtimes


def install_command(runtime: str) -> str:
    """Return the command that lets a worker serve this runtime."""
    try:
        return adapter_for(runtime).install_command(runtime)
    except Failure:
        return Adapter.install_command(runtime)


def capabilities(spec: AgentSpec) -> Capabilities:
    """Return an agent's capabilities, as far as they can be known without running agent code."""
    if spec.runtime_config.adapter_module or (spec.requirements and spec.runtime not in known()):
        return Capabilities(ceiling_seconds=0)  # if it cannot resume, a ceiling would throw its work away
    try:
        return adapter_for(spec.runtime).capabilities
    except Failure:
        return Capabilities()


def adapter_module(spec: AgentSpec, env: Mapping[str, str]) -> str:
    """Name the module that decides what runs in place of `runtime`, or return "" if there is none."""
    return spec.runtime_config.adapter_module or env.get("ADAPTER_MODULE", "")


def load(spec: AgentSpec) -> Adapter:
    """Make an agent's adapter. Only runners may call this, since an adapter module is agent code."""
    if not (name := adapter_module(spec, os.environ)):
        if spec.runtime not in known():
            known.cache_clear()  # the template did not see the agent's own packages, which may bring it
        return adapter_for(spec.runtime)(spec)
    found = getattr(import_agent_code(name, spec), "Adapter", None)
    if isinstance(found, type) and issubclass(found, Adapter) and found is not Adapter:
        return found(spec)
    if isinstance(found, type) and hasattr(found, "setup") and hasattr(found, "create_executor"):
        from molecule_runtime.adapters.bridge import Bridge  # the A2A SDK is slow to import

        return Bridge(spec, found())
    raise Misdeployed(
        f"The adapter module {name} must define a class named Adapter: "
        "a subclass of molecule_runtime.adapters.base.Adapter, or one with setup and create_executor."
    )
