"""A backup is a zip file: the database as SQL, the generated keys, and the folders of files."""

import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from molecule.stack import StackError, keys
from molecule.stack.backup import dumps
from molecule.stack.environment import given, servers
from molecule.stack.folder import DataFolder
from molecule.stack.servers import make_private

FORMAT = b"Molecule backup, format 1"
DATABASE = "database.sql"


def back_up(folder: DataFolder, archive: Path) -> None:
    folder.require()
    if os.path.lexists(archive):
        raise StackError(f"{archive} exists already, and a backup never overwrites.")
    if not archive.parent.is_dir():
        raise StackError(f"There is no folder {archive.parent} to put the backup in.")
    # Built aside, so that a file under the final name is always a whole backup.
    with tempfile.TemporaryDirectory(dir=archive.parent, prefix=".molecule-backup-") as scratch:
        sql, draft = Path(scratch, DATABASE), Path(scratch, "draft.zip")
        with _database(folder) as url:
            dumps.dump(url, sql)  # first: a file is written before the row that names it
        with draft.open("xb") as file:
            draft.chmod(0o600)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zipped:
                zipped.comment = FORMAT
                zipped.write(sql, DATABASE)
                for path in (folder.keys, *sorted(folder.files.rglob("*"))):
                    with suppress(FileNotFoundError):  # deleted since it was listed
                        if not path.is_relative_to(Path(scratch).resolve()):
                            zipped.write(path, path.relative_to(folder.path))
            file.flush()
            os.fsync(file.fileno())
        draft.rename(archive)


def restore(archive: Path, folder: DataFolder) -> None:
    """Restore a backup into a new folder: its data into the embedded server, or into DATABASE_URL if that is set."""
    with _opened(archive) as zipped, folder.locked():
        if folder.keys.exists() or folder.postgres.exists() or any(folder.files.glob("*")):
            raise StackError(
                f"{folder} holds a stack already, and a restore never overwrites; choose a new --data-dir."
            )
        # Built aside, so that a restore that is cut short leaves nothing that `molecule up` would start on.
        draft = DataFolder(folder.path / "restoring")
        shutil.rmtree(draft.path, ignore_errors=True)
        make_private(draft.path)
        try:
            zipped.extractall(draft.path)
            with servers(draft, "DATABASE_URL") as (addresses, _):
                dumps.load(addresses["DATABASE_URL"], draft.path / DATABASE)
            for part in (draft.keys, draft.files, draft.postgres):
                if part.exists():
                    part.chmod(0o700 if part.is_dir() else 0o600)
                    part.rename(folder.path / part.name)
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)


def keeps_secret_key(folder: DataFolder) -> bool:
    """Say whether a backup of this folder has the key that its secrets are encrypted with."""
    kept = keys.read(folder.keys).get(keys.SECRET_KEY)
    in_use = running.settings[keys.SECRET_KEY] if (running := folder.running()) else given(keys.SECRET_KEY) or kept
    return bool(kept) and kept == in_use


@contextmanager
def _database(folder: DataFolder) -> Iterator[str]:
    if running := folder.running():
        yield running.settings["DATABASE_URL"]
    elif folder.has_database or given("DATABASE_URL"):
        with folder.locked(), servers(folder, "DATABASE_URL") as (addresses, _):
            yield addresses["DATABASE_URL"]
    else:
        raise StackError(f"{folder} has no embedded database; set DATABASE_URL to the one that its stack uses.")


@contextmanager
def _opened(archive: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(archive) as zipped:
            if zipped.comment != FORMAT or DATABASE not in zipped.namelist():
                raise StackError(f"{archive} is not a backup that `molecule backup` made.")
            yield zipped
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise StackError(f"{archive} is damaged, or not a backup: {error}.") from None
