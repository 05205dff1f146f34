"""The environment of a platform process that belongs to a data folder, and the servers behind it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from molecule.stack import keys, storage
from molecule.stack.folder import DataFolder, RunningStack
from molecule.stack.servers import Postgres, Valkey, make_private, socket_folder
from molecule.stack.supervision.child import Child, stop_together

SERVERS: dict[str, type[Postgres | Valkey]] = {"DATABASE_URL": Postgres, "REDIS_URL": Valkey}
# Every process of one stack must agree on these, whatever the shell that starts it says.
IDENTITY = (*SERVERS, *keys.RANDOM_BYTES, "MOLECULE_DATA_DIR", "PLATFORM_URL")


def given(name: str) -> str:
    return os.environ.get(name, "").strip()


def process_environment(settings: Mapping[str, str]) -> dict[str, str]:
    env = {**os.environ, **settings, "PYTHONUNBUFFERED": "1", "PYTHONSAFEPATH": "1"}
    # Not inherited: a shell that is set up for another Django project would start that one.
    env["DJANGO_SETTINGS_MODULE"] = "molecule.settings"
    env["PWD"] = str(Path.cwd())  # Celery leaves it, and a `.env` here must be hidden from agents
    if search_path := env.get("PYTHONPATH"):
        env["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in search_path.split(os.pathsep))
    return env


def shared_settings(env: Mapping[str, str]) -> dict[str, str]:
    """Return the part of a stack's environment that a process which joins it needs."""
    prefixes = ("MOLECULE_", "DELEGATION_")
    shared = {name: value for name, value in env.items() if name in IDENTITY or name.startswith(prefixes)}
    return shared | storage.settings_in(env)


def joining_settings(running: RunningStack) -> dict[str, str]:
    """Return a running stack's settings, but for those that this shell tunes."""
    storage.adopt(running.settings)
    return {name: value for name, value in running.settings.items() if name in IDENTITY or not given(name)}


def folder_settings(folder: DataFolder) -> dict[str, str]:
    """Return the folder's keys and path, generating keys that are missing. The caller holds the folder's lock."""
    storage.record(folder)
    make_private(folder.files)
    provided = keys.provide(folder.keys, os.environ, has_data=folder.has_database)
    return provided | {"MOLECULE_DATA_DIR": str(folder)}


@contextmanager
def servers(folder: DataFolder, *names: str) -> Iterator[tuple[dict[str, str], list[Child]]]:
    """Run an embedded server for each named address that is not set. Yields all the addresses, and those servers."""
    embedded = {name: SERVERS[name](folder.path) for name in names if not given(name)}
    children: list[Child] = list(embedded.values())
    try:
        for server in children:
            server.start()
        for server in children:
            server.wait_ready(timeout=3600)  # after a crash Postgres replays its log first
        yield {name: given(name) or embedded[name].url for name in names}, children
    finally:
        stop_together(children)
        if not (sockets := socket_folder(folder.path)).is_relative_to(folder.path):
            with suppress(OSError):
                sockets.rmdir()


@contextmanager
def command_settings(folder: DataFolder) -> Iterator[dict[str, str]]:
    """Yield the settings for a short command. If the stack is stopped, its servers run until the command ends."""
    folder.require()
    if running := folder.running():
        yield joining_settings(running)
        return
    with folder.locked():
        settings = folder_settings(folder)
        with servers(folder, *SERVERS) as (addresses, _):
            yield settings | addresses
