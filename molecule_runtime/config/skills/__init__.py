"""Finds and reads skills, as the Agent Skills specification has them. Nothing here runs their code."""

from molecule_runtime.config.skills.finding import find_skills, is_skill
from molecule_runtime.config.skills.front_matter import Names
from molecule_runtime.config.skills.programs import warn_of_programs
from molecule_runtime.config.skills.reading import read_skill, read_skills, suits

__all__ = ["Names", "find_skills", "is_skill", "read_skill", "read_skills", "suits", "warn_of_programs"]
