"""Recognises the projects that frameworks' own tools make, by reading them. Nothing here runs their code."""

from pathlib import Path

from molecule_runtime.config.files import Files
from molecule_runtime.config.projects import crewai, langgraph, modules
from molecule_runtime.config.projects.project import Project

__all__ = ["Project", "read_project"]


def read_project(folder: Path, files: Files, runtime: str = "", *, configured: bool = False) -> Project | None:
    """Return the project in a folder, if there is one and it is of `runtime`, where that is given.

    A folder that is `configured`, with files of ours that name no runtime, is a project only if a manifest says so.
    """
    if runtime in ("", "langgraph", "deepagents") and (project := langgraph.read(folder, files)):
        return project
    guess = bool(runtime) or not configured
    if runtime in ("", "crewai") and (project := crewai.read(folder, files, guess=guess)):
        return project
    return modules.read(folder, files, runtime) if guess else None
