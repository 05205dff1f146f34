"""Reads a CrewAI project."""

from pathlib import Path

from molecule_runtime.config.files import Files
from molecule_runtime.config.projects.project import Project


def read(folder: Path, files: Files, *, guess: bool = True) -> Project | None:
    return None
