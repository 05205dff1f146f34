"""Runs a project as `crewai run` would: its start function, its script, or the definition in its JSON or YAML."""

import __future__

import ast
import asyncio
import inspect
import sys
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

from crewai import Flow, Task
from crewai.project.crew_loader import load_crew
from crewai.project.json_loader import load_agent

from molecule_runtime.adapters.base import import_agent_code, import_roots
from molecule_runtime.adapters.frameworks.drivers.crewai import kickoffs
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import Turn
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.config import ConfigError, Files
from molecule_runtime.config.projects.crewai import definitions, sources
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import Misdeployed, describe
from molecule_runtime.spec import AgentSpec

_importing = threading.RLock()


def is_program(entrypoint: Entrypoint) -> bool:
    """Tell whether the entrypoint may kick off by itself, as against only making what is to be kicked off."""
    return entrypoint.spec.project or entrypoint.attribute in ("", *sources.STARTS)


def load(entrypoint: Entrypoint) -> None:
    """Import the agent's code, and kick nothing off."""
    if entrypoint.attribute or entrypoint.file is None:
        entrypoint.load()
    elif entrypoint.file.suffix == ".py":
        _begin_script(entrypoint, entrypoint.file)
    else:
        _define(entrypoint.spec, entrypoint.file)


def run(turn: Turn, entrypoint: Entrypoint) -> str:
    if entrypoint.file and entrypoint.file.suffix != ".py":
        return kickoffs.kick_off(turn, *_define(entrypoint.spec, entrypoint.file))
    sys.argv = [entrypoint.place]  # the runner's own would be taken for the program's
    try:
        made = _start(turn, entrypoint)
    except SystemExit as ended:
        if ended.code and not turn.error:
            hint = "" if turn.task_given else " It is given no command-line arguments."
            raise Failure(f"{entrypoint.name} exited: {ended.code}.{hint}") from ended
        made = None
        if turn.answer is None and turn.flows:  # a method has ended the program
            turn.answer = kickoffs.state_as_text(next(iter(turn.flows.values())).flow)
    if isinstance(made, kickoffs.KINDS) and turn.answer is None:
        return kickoffs.kick_off(turn, made)
    if turn.error:  # which the program has only printed
        raise turn.error
    if turn.answer is None:
        raise Failure(f"{entrypoint.name} ended without kicking off a crew, a flow or an agent.")
    return made if made and isinstance(made, str) else turn.answer


def _start(turn: Turn, entrypoint: Entrypoint) -> Any:
    if entrypoint.file and not entrypoint.attribute:
        with _importing:
            _forget_stateful_modules(entrypoint.spec)
            module, rest = _begin_script(entrypoint, entrypoint.file)
        exec(rest, vars(module))
        return None
    with _importing:
        _forget_stateful_modules(entrypoint.spec)
        found = entrypoint.load()
    if callable(found) and not isinstance(found, kickoffs.KINDS):
        found = entrypoint.call(found, turn.offers)
        found = asyncio.run(found) if inspect.iscoroutine(found) else found
    return found.crew() if getattr(found, "is_crew_class", False) else found


def _begin_script(entrypoint: Entrypoint, path: Path) -> tuple[ModuleType, Any]:
    """Run a script's imports in a new module, and return that and the code of the rest.

    It cannot be `__main__`, which turns would share, and in which CrewAI and Pydantic would look for its classes.
    """
    name, module = entrypoint.module, ModuleType(entrypoint.module)
    module.__file__, module.__package__ = str(path), name.rpartition(".")[0]
    import_agent_code(module.__package__ or "crewai", entrypoint.spec)
    sys.modules[name] = module
    try:
        first, others = sources.split_script(ast.parse(path.read_bytes(), path))
        imports = compile(ast.Module(first, []), path, "exec")
        rest = compile(ast.Module(others, []), path, "exec", imports.co_flags & __future__.annotations.compiler_flag)
        exec(imports, vars(module))
    except Exception as error:
        raise Misdeployed(f"The script {entrypoint.place} cannot be loaded: {describe(error)}") from error
    return module, rest


def _forget_stateful_modules(spec: AgentSpec) -> None:
    """Have the agent's modules run afresh if one holds a crew or a part of one, since that serves one turn."""
    tops = {path.stem for root in import_roots(spec) for path in root.iterdir()}
    own = {
        name: module
        for name, module in sys.modules.copy().items()
        if name.partition(".")[0] in tops and str(getattr(module, "__file__", "")).startswith(spec.config_path)
    }
    kinds = (*kickoffs.KINDS, Task)
    if any(issubclass(type(value), kinds) for module in own.values() for value in vars(module).copy().values()):
        for name in own:
            parent, _, child = name.rpartition(".")
            sys.modules.pop(name, None)
            if parent in sys.modules and parent not in own:  # a package with no `__init__.py`
                vars(sys.modules[parent]).pop(child, None)


def _define(spec: AgentSpec, path: Path) -> tuple[Any, dict[str, Any]]:
    """Make the crew, flow or agent that a file defines, and return it with its default inputs."""
    import_agent_code("crewai", spec)  # so that the modules that it names are found
    try:
        definition = definitions.read(Files(), path)
        with _importing:
            if "methods" in definition:
                return Flow.from_declaration(path=path), {}
            if "tasks" in definition:
                crew, defaults = load_crew(path)
                return crew, defaults
            return load_agent(path, project_root=Path(spec.config_path)), {}
    except (ConfigError, ValueError) as error:
        raise Misdeployed(f"{path.name} cannot be loaded: {error}") from error
