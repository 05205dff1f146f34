import signal
import subprocess
from pathlib import Path

import click

from molecule.cli import options
from molecule.stack.environment import command_settings, process_environment
from molecule.stack.folder import DataFolder
from molecule.stack.processes import DJANGO


@click.command("manage", context_settings={"allow_interspersed_args": False})
@options.data_dir
@click.argument("arguments", nargs=-1, required=True, type=click.UNPROCESSED)
def command(data_dir: Path | None, arguments: tuple[str, ...]) -> None:
    """Run a Django management command on a local stack, running or stopped."""
    with (
        command_settings(DataFolder(data_dir)) as settings,
        subprocess.Popen([*DJANGO, *arguments], env=process_environment(settings)) as django,
    ):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the command too, and a shell goes on after it
        signal.signal(signal.SIGTERM, lambda *_: django.terminate())
        status = django.wait()
    raise SystemExit(status if status >= 0 else 128 - status)
