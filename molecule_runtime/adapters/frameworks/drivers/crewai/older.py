"""Takes what published projects often have and CrewAI no longer does, since their own version gives way to ours."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from crewai import Agent, Crew
from crewai.flow.runtime import Flow
from crewai.tools import BaseTool, tool
from crewai.utilities.agent_utils import is_inside_event_loop
from pydantic import BaseModel

from molecule_runtime.adapters.frameworks.patching import around


@around(Crew, "__init__")
def _take_verbosity_2(original: Any, crew: Any, /, **options: Any) -> None:
    original(crew, **options | ({"verbose": True} if options.get("verbose") == 2 else {}))


@around(Flow, "_create_initial_state")
def _take_state_without_id(original: Any, flow: Any) -> Any:
    """Make an instance of such a class, since CrewAI gives an instance an id."""
    state = flow.initial_state
    if isinstance(state, type) and issubclass(state, BaseModel) and "id" not in state.model_fields:
        flow.initial_state = state()
    return original(flow)


@around(Agent, "execute_task")
def _take_kickoff_in_async_code(original: Any, *args: Any, **kwargs: Any) -> Any:
    if not is_inside_event_loop():
        return original(*args, **kwargs)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(copy_context().run, original, *args, **kwargs).result()


class ToolsImporter(SourceFileLoader):
    """Gives `crewai_tools` back the names that moved to `crewai.tools`, if a project imports it, which is slow."""

    @classmethod
    def find_spec(cls, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "crewai_tools" else None
        if spec and spec.origin:
            spec.loader = cls(name, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(BaseTool=BaseTool, tool=tool)
        super().exec_module(module)


sys.meta_path.insert(0, ToolsImporter)
