"""Finds the agent in the modules of a project that has no manifest."""

import ast
import json
import re
from pathlib import Path
from typing import Any

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.projects.modules import arguments, choosing, runs, scripts
from molecule_runtime.config.projects.modules.sources import LANGGRAPH, SDKS, Agent, Source, read_sources
from molecule_runtime.config.projects.project import Project

MOST_SHOWN = 12


def read(folder: Path, files: Files, runtime: str) -> Project | None:
    """Any other runtime than those of the two SDKs keeps its default agent when it names no entrypoint."""
    if runtime and runtime not in SDKS.values():
        return None
    try:
        return _read(folder, files, runtime)
    except RecursionError:
        problem = (
            "A module is nested too deeply to find the agent. Name it as runtime_config.entrypoint in a config.yaml."
        )
        raise ConfigError(problem, folder) from None


def _read(folder: Path, files: Files, runtime: str) -> Project | None:
    sources = read_sources(folder, files)
    agents = [agent for source in sources for agent in source.agents if runtime in ("", agent.runtime)]
    if not (candidates := choosing.candidates(agents, sources)):
        _refuse_hidden_agents(sources, runtime)
        return None
    agent, *others = candidates
    if others:
        shown = ", ".join(each.entrypoint for each in candidates[:MOST_SHOWN])
        raise ConfigError(
            f"The project has {len(candidates)} agents that could be the one to run: {shown}"
            f"{', and more' if candidates[MOST_SHOWN:] else ''}. If your own code runs them one after another, see the "
            f"runtime python. Otherwise name one in a config.yaml:\n"
            f"  runtime: {agent.runtime}\n  runtime_config: {json.dumps(_config_of(agent, sources, files))}",
            folder,
        )
    _check_script(agent, files)
    return Project(agent.runtime, {folder.name: {"runtime_config": _config_of(agent, sources, files)}})


def _config_of(agent: Agent, sources: list[Source], files: Files) -> dict[str, Any]:
    config: dict[str, Any] = {"entrypoint": agent.entrypoint, **arguments.of_its_run(agent, sources, files)}
    if agent.runtime == "openai-agents" and _always_starts_over(sources):
        config["follow_up"] = "entrypoint"
    if python_path := agent.source.python_path:
        config["python_path"] = python_path
    return config


def _always_starts_over(sources: list[Source]) -> bool:
    """Tell whether a project keeps a conversation, and yet never goes on with the agent that answered last."""
    nodes = [node for source in sources for node in ast.walk(source.tree)]
    words = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    words |= {word.arg or "" for node in nodes if runs.subject_of(node) for word in getattr(node, "keywords", ())}
    return bool(words & {"session", "to_input_list"}) and not words & {"current_agent", "last_agent", "new_agent"}


def _check_script(agent: Agent, files: Files) -> None:
    if agent.source.module == "__main__" or re.search(r"[^\w.-]", agent.source.module):
        raise ConfigError("An agent cannot be imported from a file of this name. Rename it.", agent.source.path)
    variable = agent.name.partition(".")[2]
    if agent.function and not scripts.preparation(agent.source.tree, agent.function, variable):
        problem = "This agent is made of what a person types, or of another's answer. See the runtime python."
        raise ConfigError(problem, agent.source.path, agent.statement.lineno)
    if use := next(scripts.set_only_as_a_script(agent.source.tree), None):
        problem = (
            f'This will fail, since `{use.id}` is set only under `if __name__ == "__main__":`, which does not run.'
        )
        files.warn(f"{problem} Set it at the top level of the module.", agent.source.path, use.lineno)
    if not (left_out := scripts.running_statements(agent.source.tree)):
        return
    place = agent.source.path, left_out[0].lineno
    if agent.runtime == LANGGRAPH or any(agent.statement is statement for statement in left_out):
        raise ConfigError('This would run at every import. Put it under `if __name__ == "__main__":`.', *place)
    files.warn("This runs an agent when the module is imported, so it is left out, with what uses its result.", *place)


def _refuse_hidden_agents(sources: list[Source], runtime: str) -> None:
    for source in sources:
        for line, its_runtime in source.hidden_agents:
            if runtime in ("", its_runtime):
                raise ConfigError(
                    "This agent is made where it cannot be imported. Make it at the top level of the module, or return "
                    "it from a function without arguments. To run your own function instead, see the runtime python.",
                    source.path,
                    line,
                )
