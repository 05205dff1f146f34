"""Importing this registers every model. The URLs do."""

from molecule.console.admin import (  # noqa: F401
    budgets,
    delegations,
    files,
    history,
    memories,
    people,
    schedules,
    secrets,
    system,
    waiting,
    workspaces,
)
from molecule.console.admin.site import site

__all__ = ["site"]
