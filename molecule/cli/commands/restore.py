import shlex
from pathlib import Path

import click

from molecule.cli import options
from molecule.cli.terminal import note, say
from molecule.stack.environment import given
from molecule.stack.folder import DataFolder


@click.command("restore")
@click.argument("archive", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@options.data_dir
def command(archive: Path, data_dir: Path | None) -> None:
    """Make a new data folder from a backup.

    With DATABASE_URL set, the data goes into that empty database. With MOLECULE_STORAGE_URL, the files go there.
    """
    from molecule.stack.archive import restore  # loads the database driver, which --help need not

    folder = DataFolder(data_dir)
    found = restore(archive, folder)
    same = " and ".join(filter(given, ("DATABASE_URL", "MOLECULE_STORAGE_URL")))
    where = f", with the same {same}" if same else ""
    say(f"Restored. Start it with `molecule up --data-dir {shlex.quote(str(folder))}`{where}.")
    if found:
        shared = "Never run two platforms on one prefix: each would prune what the other needs."
        note(f"MOLECULE_STORAGE_URL held {found:,} of the backup's files already. {shared}", "yellow")
