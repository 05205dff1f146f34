import shlex
from pathlib import Path

import click

from molecule.cli import options
from molecule.cli.terminal import say
from molecule.stack.environment import given
from molecule.stack.folder import DataFolder


@click.command("restore")
@click.argument("archive", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@options.data_dir
def command(archive: Path, data_dir: Path | None) -> None:
    """Make a new data folder from a backup. With DATABASE_URL set, the data goes into that empty database."""
    from molecule.stack.archive import restore  # loads the database driver, which --help need not

    folder = DataFolder(data_dir)
    restore(archive, folder)
    where = ", with the same DATABASE_URL" if given("DATABASE_URL") else ""
    say(f"Restored. Start it with `molecule up --data-dir {shlex.quote(str(folder))}`{where}.")
