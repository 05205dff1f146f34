"""Reads one agent's folder, or a framework's project, into a plan."""

import os
from contextlib import suppress
from pathlib import Path

from molecule.importing.plan import Plan, PlannedWorkspace
from molecule_runtime.agent.preflight import unknown_runtime
from molecule_runtime.config import ConfigError, Files, load_spec
from molecule_runtime.config.loading import find_project, is_configured, read_config
from molecule_runtime.config.projects import read_project
from molecule_runtime.config.skills import find_skills

NOTHING_FOUND = (
    "This folder holds neither an org.yaml nor a config.yaml, and no project that is known by its own files. "
    "To run a function in it, add a config.yaml with `runtime: python` and `runtime_config: {entrypoint: module:name}`."
)


def plan_folder(folder: Path, model: str = "") -> Plan:
    """Plan one workspace, or one for each of a project's graphs."""
    config = read_config(Files(), folder)
    project = find_project(Files(), folder, config)
    if not (project or is_configured(Files(), folder) or find_skills(Files(), folder)):
        raise ConfigError(NOTHING_FOUND, folder)
    graphs = list(project.agents) if project and project.runtime == "langgraph" and "graph" not in config.data else [""]
    plan = Plan(str(folder), [])
    for graph in graphs:
        spec, warnings = load_spec(folder, {"graph": graph, "model": model})
        if problem := unknown_runtime(spec):
            raise config.error(problem, "runtime")
        plan.name = spec.name if config.data.get("name", "") != "" else ""
        name = graph if len(graphs) > 1 else None if plan.name else folder.name  # None leaves it to config.yaml
        planned = PlannedWorkspace(name or plan.name, (folder, 0), str(folder), graph=graph)
        planned.fields = {"name": name} | ({"graph": graph} if graph else {})
        planned.warnings = warnings + spec.missing_prompts
        plan.roots.append(planned)
    if not project and config.place()[0] and "runtime" not in config.data:
        plan.warnings += _passed_over(folder)
    if project and project.env:
        plan.add_secrets(project.env)
        plan.warnings.append(f"The project's own variables are stored as secrets: {', '.join(project.env)}.")
    if project and Files().is_file(env_file := project.env_file or folder / ".env"):
        plan.env_file = os.path.normpath(env_file)
    return plan


def _passed_over(folder: Path) -> list[str]:
    """Warn of a framework's agent in a folder whose config.yaml names no runtime, and so gets `builtin`."""
    with suppress(ConfigError):
        if project := read_project(folder, Files()):
            advice = f"To run it in place of the builtin agent, add `runtime: {project.runtime}` to config.yaml."
            return [f"The folder's code looks like a project of {project.runtime}. {advice}"]
    return []
