"""Has CrewAI read a project's definitions as people save them, and makes a step of writing a task's `output_file`."""

from pathlib import Path
from typing import Any

from crewai import Task
from crewai.flow.flow_definition import FlowDefinition
from crewai.project import crew_base, json_loader

from molecule_runtime.adapters.frameworks.drivers.crewai.turn import current, scope
from molecule_runtime.adapters.frameworks.patching import around, hook
from molecule_runtime.adapters.frameworks.steps import Steps, digest
from molecule_runtime.config import ConfigError, Files
from molecule_runtime.config.projects.crewai import definitions
from molecule_runtime.kernel.ending import Misdeployed


def load_yaml(path: Path | str) -> dict[str, Any]:
    """Stand in for each of CrewAI's readers, under the name by which a `@CrewBase` class knows its own."""
    if not Path(path).exists():
        raise FileNotFoundError(path)
    try:
        return definitions.read(Files(), Path(path))
    except ConfigError as error:
        raise Misdeployed(str(error)) from None


crew_base._METHODS_TO_INJECT += (staticmethod(load_yaml),)
json_loader.load_jsonc_file = json_loader._read_agent_definition = load_yaml


@around(FlowDefinition, "from_declaration")
def _read_flow(original: Any, *, contents: Any = None, path: Path | str | None = None) -> Any:
    if contents is not None or path is None:
        return original(contents=contents, path=path)
    return FlowDefinition._load_mapping(load_yaml(path), source_path=Path(path))


@hook(Task, "_save_file")
def _save_file(steps: Steps, original: Any, task: Any, result: Any) -> None:
    """Write it once, or a replay would undo what later steps have made of the file."""
    turn = current.get()
    place = turn.next_place(f"{scope.get().lane}file {digest(task.output_file, str(result))}")
    if place not in turn.records:
        original(task, result)
        steps.block_on(turn.store(place))
