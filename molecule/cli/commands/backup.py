from datetime import UTC, datetime
from pathlib import Path

import click

from molecule.cli import options
from molecule.cli.terminal import note, say
from molecule.stack.folder import DataFolder
from molecule.stack.keys import SECRET_KEY


@click.command("backup")
@click.argument("archive", type=click.Path(path_type=Path), required=False)
@options.data_dir
def command(archive: Path | None, data_dir: Path | None) -> None:
    """Write the database, keys and files of a stack, running or stopped, to ARCHIVE."""
    from molecule.stack.archive import back_up, keeps_secret_key  # loads the database driver, which --help need not

    folder = DataFolder(data_dir)
    archive = archive or Path(f"molecule-{datetime.now(UTC):%Y%m%d-%H%M%S}.zip")
    back_up(folder, archive)
    say(f"Wrote {archive}. It holds the platform's keys: keep it private.")
    if not keeps_secret_key(folder):
        note(f"{SECRET_KEY} comes from the environment and is not in the backup; a restore needs it too.", "yellow")
