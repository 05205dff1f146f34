"""What this process keeps from the agent code that it starts."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from molecule_runtime.runner import cache, homes

CREDENTIALS = ("~/.aws", "~/.azure", "~/.config/gcloud", "~/.pgpass", "~/.pg_service.conf", "~/.postgresql")
CREDENTIAL_VARIABLES = (
    *("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_WEB_IDENTITY_TOKEN_FILE"),
    *("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "AZURE_FEDERATED_TOKEN_FILE", "GOOGLE_APPLICATION_CREDENTIALS"),
    *("PGPASSFILE", "PGSERVICEFILE", "PGSSLKEY"),
)

_paths: set[str] = set()
_agent_folders: Callable[[], Iterable[str]] = tuple


def add(*paths: str | Path) -> None:
    """Hide these from all agent code that is started from now on, whatever its `allow_paths`."""
    _paths.update(str(Path(path).absolute()) for path in paths)


def find_agent_folders_with(function: Callable[[], Iterable[str]]) -> None:
    """Say how to list the configuration folders of all workspaces, each of which is hidden from the others."""
    global _agent_folders
    _agent_folders = function


def agent_folders() -> Iterable[str]:
    return _agent_folders()


def sealed() -> list[str]:
    """List what no setting of a workspace opens."""
    with suppress(OSError):
        cache.folder().mkdir(0o700, parents=True, exist_ok=True)  # only what exists can be hidden
    of_all_users = homes.root().parent.glob(f"{homes.PREFIX}[0-9]*")
    chosen = filter(None, map(str.strip, os.environ.get("MOLECULE_HIDDEN_PATHS", "").split(",")))
    return [*_paths, str(cache.folder()), *map(str, of_all_users), *map(os.path.expanduser, chosen)]


def credentials() -> list[str]:
    """List the machine's own credentials, which `allow_paths` can lend."""
    named = filter(None, map(os.environ.get, CREDENTIAL_VARIABLES))
    return [*named, *map(os.path.expanduser, CREDENTIALS)]


def processes() -> set[int]:
    """Find the platform's processes: this one, its parent, and those that a data folder names."""
    found = {os.getpid(), os.getppid()}
    for file in (file for path in _paths for file in Path(path).glob("run/*.pid")):
        with suppress(OSError, ValueError):
            found.add(int(file.read_text()))
    return found
