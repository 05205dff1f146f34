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

SHORTEST_KEY, LONGEST_KEY_FILE = 12, 1 << 20  # a shorter one could be in a file by chance

_paths: set[str] = set()
_keys: set[bytes] = set()
_key_folders: set[Path] = set()
_agent_folders: Callable[[], list[str]] = list


def add(*paths: str | Path) -> None:
    """Hide these from all agent code that is started from now on, whatever its `allow_paths`."""
    _paths.update(str(Path(path).absolute()) for path in paths)


def add_keys(keys: Iterable[str], folders: Iterable[str | Path]) -> None:
    """Hide files such as `.env` that hold one of these keys, in these folders and in each agent's own."""
    _keys.update(os.fsencode(key) for key in keys if len(key) >= SHORTEST_KEY)
    _key_folders.update(Path(folder).absolute() for folder in folders)


def key_files(folder: Path) -> list[Path]:
    found = []
    with suppress(OSError):
        for name in filter(_is_named_like_a_key_file, os.listdir(folder) if _keys else ()):  # noqa: PTH208 (faster)
            with suppress(OSError):
                if (file := folder / name).is_file() and file.stat().st_size < LONGEST_KEY_FILE:
                    text = file.read_bytes()
                    found += [file] if any(key in text for key in _keys) else []
    return found


def _is_named_like_a_key_file(name: str) -> bool:
    return name.startswith(".env") or name.endswith(".env")


def find_agent_folders_with(function: Callable[[], list[str]]) -> None:
    """Say how to list the configuration folders of all workspaces, each of which is hidden from the others."""
    global _agent_folders
    _agent_folders = function


def agent_folders() -> list[str]:
    return _agent_folders()


def sealed() -> list[str]:
    """List what no setting of a workspace opens."""
    cached = cache.folder()
    with suppress(OSError):
        cached.mkdir(0o700, parents=True, exist_ok=True)  # only what exists can be hidden
    of_all_users = homes.root().parent.glob(f"{homes.PREFIX}[0-9]*")
    chosen = filter(None, map(str.strip, os.environ.get("MOLECULE_HIDDEN_PATHS", "").split(",")))
    keys = (file for folder in _key_folders for file in key_files(folder))
    return [*_paths, *map(str, (cached, *of_all_users, *keys)), *map(os.path.expanduser, chosen)]


def credentials() -> list[str]:
    """List the machine's own credentials, which `allow_paths` can lend."""
    named = filter(None, map(os.environ.get, CREDENTIAL_VARIABLES))
    return [*named, *map(os.path.expanduser, CREDENTIALS)]


def processes() -> set[int]:
    """Find the platform's processes: this one, its parent, and those that a data folder names."""
    found = {os.getpid(), os.getppid()}
    for file in (file for path in _paths if path.endswith("/run") for file in Path(path).glob("*.pid")):
        with suppress(OSError, ValueError):
            found.add(int(file.read_text()))
    return found
