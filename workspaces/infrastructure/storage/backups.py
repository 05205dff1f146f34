"""Keeps pruning from deleting an object that a backup has the row of, and has yet to copy."""

from workspaces.infrastructure import sql
from workspaces.infrastructure.storage import BACKUP_LOCK


def allow_deleting() -> bool:
    """Say whether objects may be deleted. Ask in the transaction that deletes their rows, or after it."""
    return bool(sql.execute("SELECT pg_try_advisory_xact_lock_shared(%(key)s) AS free", {"key": BACKUP_LOCK})[0].free)
