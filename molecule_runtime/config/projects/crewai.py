"""Reads a CrewAI project."""

from pathlib import Path

from molecule_runtime.config.files import Files
from molecule_runtime.config.projects.project import Project


def read(folder: Path, files: Files) -> Project | None:
    return None
