"""The one interface between the kernel and an agent framework."""

import importlib.util
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import ClassVar, Literal

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Misdeployed, describe
from molecule_runtime.spec import AgentSpec
from molecule_runtime.workdir import cwd


@dataclass(frozen=True)
class Capabilities:
    resume: Literal["step", "none"] = "step"  # "none": an interrupted turn starts over, so no ceiling applies
    native_session: bool = False
    idle_timeout_seconds: float = 600
    ceiling_seconds: float = 1800
    history: bool = True  # whether it reads the conversation so far; if not, that is never loaded


class Adapter(ABC):
    """Runs the turns of one runtime.

    Its module must not import its framework: the platform reads the module, and only runners run it.
    """

    capabilities: ClassVar[Capabilities] = Capabilities()
    requires: ClassVar[tuple[str, ...]] = ()  # top-level modules without which a worker does not serve this runtime
    unwinds: ClassVar[bool] = False  # whether a cancelled `run` leaves no thread or process, so its runner may live on

    def __init__(self, spec: AgentSpec) -> None:
        self.spec = spec

    @classmethod
    def installed(cls) -> bool:
        return all(map(importlib.util.find_spec, cls.requires))

    @classmethod
    def install_command(cls, runtime: str) -> str:
        """Return the command that lets a worker serve this runtime."""
        points = entry_points(group="molecule.adapters", name=runtime)
        package = next((point.dist.name for point in points if point.dist), "molecule-platform")
        return f"pip install '{package}[{runtime}]'"

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        """List what would make every turn fail, each as a sentence that names the cause."""
        return []

    @classmethod  # noqa: B027
    def preload(cls) -> None:
        """Import and warm up what is slow. Runs once, in the process that runners are forked from: start no thread."""

    async def load(self) -> None:  # noqa: B027
        """Import or find the agent's own code without running it, so that a deploy can be checked."""

    @abstractmethod
    async def run(self, run: Run) -> str:
        """Do the task, going on from `run.entries`, and return the answer. Several turns may run at once."""


def import_roots(spec: AgentSpec) -> list[Path]:
    """List the folders from which an agent's own modules are imported."""
    folders = (Path(spec.config_path, name) for name in (*spec.runtime_config.python_path, "", "src"))
    return [folder for folder in folders if folder.is_dir()] if spec.config_path else []


def import_agent_code(name: str, spec: AgentSpec) -> ModuleType:
    """Import a module from the configuration folder, or else from what is installed."""
    for folder in reversed(import_roots(spec)):
        sys.dont_write_bytecode = True  # the folder is the user's, and is watched for changes
        if str(folder) not in sys.path:
            sys.path.insert(0, str(folder))
    try:
        known, module = name in sys.modules, importlib.import_module(name)
    except Exception as error:
        where = f"in {spec.config_path}" if spec.config_path else "with no config_path set"
        raise Misdeployed(f"The module {name} cannot be imported {where}: {describe(error)}") from error
    if not known:
        cwd.note_import()
    return module
