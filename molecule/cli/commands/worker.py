import os
from pathlib import Path

import click

from molecule.cli import options
from molecule.stack import StackError, keys
from molecule.stack.environment import SERVERS, given, joining_settings, process_environment
from molecule.stack.folder import DataFolder
from molecule.stack.processes import worker_command


@click.command("worker")
@options.data_dir
@options.concurrency
def command(data_dir: Path | None, concurrency: int) -> None:
    """Run one more turn worker, on a local stack or on DATABASE_URL and REDIS_URL."""
    argv = worker_command(concurrency)
    # It becomes the worker, so that a signal to this process id means what it says.
    os.execve(argv[0], argv, process_environment(find_settings(data_dir)))


def find_settings(data_dir: Path | None) -> dict[str, str]:
    folder = DataFolder(data_dir)
    own_servers = all(map(given, SERVERS))
    if (data_dir or not own_servers) and (running := folder.running()):
        return joining_settings(running)
    if not own_servers:
        raise StackError(f"No stack is running on {folder}; start `molecule up`, or set DATABASE_URL and REDIS_URL.")
    for name in (keys.SECRET_KEY, keys.ADMIN_TOKEN):
        if not given(name):
            raise StackError(f"{name} is not set; a worker needs the same keys as the rest of its platform.")
    return {"MOLECULE_DATA_DIR": str(folder)}
