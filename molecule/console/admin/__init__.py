"""The console's pages, in the Django admin. Importing this package, as the URLs do, registers every model."""

from molecule.console.admin import history, people, system  # noqa: F401
from molecule.console.admin.base.site import site
from molecule.console.admin.setup import budgets, secrets, workspaces  # noqa: F401
from molecule.console.admin.work import approvals, delegations, files, schedules  # noqa: F401

__all__ = ["site"]
