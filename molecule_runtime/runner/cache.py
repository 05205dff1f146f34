"""The folder in which a machine keeps what it can fetch or build again: versions and environments."""

import os
import tempfile
from pathlib import Path


def folder() -> Path:
    """Return `MOLECULE_CACHE_DIR`, or else a folder among the user's caches. It may not exist yet."""
    if chosen := os.environ.get("MOLECULE_CACHE_DIR"):
        return Path(chosen).expanduser().resolve()
    caches = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (it never raises)
    if caches.is_absolute() and os.access(caches if caches.exists() else caches.parent, os.W_OK):
        return (caches / "molecule").resolve()
    return Path(tempfile.gettempdir(), f"molecule-cache-{os.getuid()}").resolve()
