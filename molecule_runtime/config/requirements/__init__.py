"""Reads which packages an agent's folder asks for: `reading` its files, `local` what they point at, and `poetry`."""

from molecule_runtime.config.requirements.reading import DISTRIBUTION, LOCKS, Requirements, read_requirements

__all__ = ["DISTRIBUTION", "LOCKS", "Requirements", "read_requirements"]
