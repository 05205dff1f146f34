"""Finds the agent in the modules of a project that has no manifest."""

from pathlib import Path

from molecule_runtime.config.files import Files
from molecule_runtime.config.projects.project import Project


def read(folder: Path, files: Files, runtime: str) -> Project | None:
    return None
