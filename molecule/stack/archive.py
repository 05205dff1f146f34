"""Makes and restores backups. One is a zip file: the database as SQL, the generated keys, and the stored files."""

import os
import shutil
import subprocess
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
from django.core.exceptions import SuspiciousOperation
from django.core.files import File
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from molecule.stack import StackError, keys, storage
from molecule.stack.environment import given, servers
from molecule.stack.folder import DataFolder
from molecule.stack.servers import make_private, postgres_program
from workspaces.infrastructure.storage import BACKUP_LOCK, SCRATCH, StorageError

FORMAT = b"Molecule backup, format 1"
DATABASE = "database.sql"
FILES = "files/"
# pg_dump writes this into its preamble, and servers before version 17 do not know the setting.
NEW_SETTING = b"SET transaction_timeout = 0;\n"
PREAMBLE_BYTES = 2048


@contextmanager
def _storage_faults() -> Iterator[None]:
    try:
        yield
    except StorageError as error:
        raise StackError(str(error)) from None


@_storage_faults()
def back_up(folder: DataFolder, archive: Path) -> None:
    folder.require()
    if os.path.lexists(archive):
        raise StackError(f"{archive} exists already, and a backup never overwrites.")
    if not archive.parent.is_dir():
        raise StackError(f"There is no folder {archive.parent} to put the backup in.")
    if archive.resolve().is_relative_to(folder.files):
        raise StackError(f"A backup cannot go into {folder.files}, which it holds.")
    if running := folder.running():
        storage.adopt(running.settings)
    # Built aside, so that a file under the final name is always a whole backup.
    with tempfile.TemporaryDirectory(dir=archive.parent, prefix=".molecule-backup-") as scratch:
        sql, draft = Path(scratch, DATABASE), Path(scratch, "draft.zip")
        with _database(folder) as url, _without_pruning(url), draft.open("xb") as file:
            draft.chmod(0o600)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zipped:
                zipped.comment = FORMAT
                _dump(url, sql)  # first: an object is stored before anything relies on it
                _add_files(zipped, folder)
                zipped.write(sql, DATABASE)
                with suppress(FileNotFoundError):
                    zipped.write(folder.keys, folder.keys.name)
            file.flush()
            os.fsync(file.fileno())
        draft.rename(archive)


@_storage_faults()
def restore(archive: Path, folder: DataFolder) -> int:
    """Restore a backup into a new folder: its data into the embedded server, or into DATABASE_URL if that is set.

    Its files go into the folder, or into MOLECULE_STORAGE_URL. Returns how many of them were there already.
    """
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
            zipped.extractall(draft.path, {DATABASE, draft.keys.name} & set(zipped.namelist()))
            with servers(draft, "DATABASE_URL") as (addresses, _):
                if _has_tables(url := addresses["DATABASE_URL"]):
                    raise StackError("The database at DATABASE_URL is not empty, and a restore never overwrites.")
                found = _restore_files(zipped, draft)  # first: a restore that fails here can be run again
                _load(url, draft.path / DATABASE)
            storage.record(folder)
            for part in (draft.keys, draft.files, draft.postgres):
                if part.exists():
                    part.chmod(0o700 if part.is_dir() else 0o600)
                    part.rename(folder.path / part.name)
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)
    return found


def keeps_secret_key(folder: DataFolder) -> bool:
    """Say whether a backup of this folder has the key that its secrets are encrypted with."""
    kept = keys.read(folder.keys).get(keys.SECRET_KEY)
    in_use = running.settings[keys.SECRET_KEY] if (running := folder.running()) else given(keys.SECRET_KEY) or kept
    return bool(kept) and kept == in_use


def _add_files(zipped: zipfile.ZipFile, folder: DataFolder) -> None:
    stored = storage.opened(folder)
    for name in [name for name in stored.names() if not name.startswith(f"{SCRATCH}/")]:
        try:
            content = stored.open(name)
        except FileNotFoundError:
            continue  # its row was gone before the dump
        with content, zipped.open(FILES + name, "w", force_zip64=True) as member:
            shutil.copyfileobj(content, member, 1024**2)


def _restore_files(zipped: zipfile.ZipFile, folder: DataFolder) -> int:
    """Store the archive's objects that storage lacks, and count the others."""
    stored = storage.opened(folder)
    wanted = {name.removeprefix(FILES) for name in zipped.namelist() if name.startswith(FILES) and name[-1] != "/"}
    present: set[str] = set()
    with suppress(PermissionError):  # some servers make a bucket at the first write; any other refuses that too
        present = wanted & set(stored.names())
    for name in sorted(wanted - present):
        with zipped.open(FILES + name) as content:
            stored.save(name, File(content))
    return len(present)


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
def _without_pruning(url: str) -> Iterator[None]:
    """Keep every stored object meanwhile. Raises at the end if the lock was lost, as by a restart of Postgres."""
    try:
        with psycopg.connect(url, connect_timeout=10) as connection:
            connection.execute("SET LOCAL lock_timeout = '60s'; SET LOCAL idle_in_transaction_session_timeout = 0")
            connection.execute("SELECT pg_advisory_xact_lock(%s)", [BACKUP_LOCK])
            yield
            connection.execute("SELECT")
    except psycopg.errors.LockNotAvailable:
        raise StackError("Another backup of this database is under way.") from None
    except psycopg.Error as error:
        raise _unusable(error) from None


@contextmanager
def _opened(archive: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(archive) as zipped:
            if zipped.comment != FORMAT or DATABASE not in zipped.namelist():
                raise StackError(f"{archive} is not a backup that `molecule backup` made.")
            yield zipped
    except (zipfile.BadZipFile, zlib.error, EOFError, SuspiciousOperation) as error:
        raise StackError(f"{archive} is damaged, or not a backup: {error}.") from None


def _dump(url: str, sql: Path) -> None:
    if not _has_tables(url):
        raise StackError("The database is empty, so there is nothing to back up.")
    _run("pg_dump", url, "--no-owner", "--no-privileges", "--no-comments", "--no-tablespaces", f"--file={sql}")
    with sql.open("r+b") as file:
        preamble = file.read(PREAMBLE_BYTES)
        file.seek(0)
        file.write(preamble.replace(NEW_SETTING, b"--" + NEW_SETTING[2:], 1))


def _load(url: str, sql: Path) -> None:
    """Load a dump into an empty database, all of it or nothing."""
    _run("psql", url, "--no-psqlrc", "--quiet", "--single-transaction", "--set=ON_ERROR_STOP=1", f"--file={sql}")


def _has_tables(url: str) -> bool:
    try:
        with psycopg.connect(url, connect_timeout=10) as connection:
            return bool(connection.execute("SELECT FROM pg_stat_user_tables LIMIT 1").rowcount)
    except psycopg.Error as error:
        raise _unusable(error) from None


def _unusable(error: psycopg.Error) -> StackError:
    return StackError(f"Cannot use DATABASE_URL: {str(error).splitlines()[0].rstrip('.')}.")


def _run(name: str, url: str, *options: str) -> None:
    """Run a program: the bundled one, which suits every server version but has no TLS, and then the machine's own."""
    parts = {key: str(value) for key, value in conninfo_to_dict(url).items()}
    env = os.environ | ({"PGPASSWORD": parts.pop("password")} if "password" in parts else {})  # unseen by `ps`
    causes = []
    for program in filter(None, (postgres_program(name), shutil.which(name))):
        argv = [str(program), "--no-password", f"--dbname={make_conninfo(**parts)}", *options]
        done = subprocess.run(argv, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        if done.returncode == 0:
            return
        errors = (line for line in done.stderr.splitlines() if "error" in line.lower())
        causes.append(next(errors, f"status {done.returncode}").rstrip("."))
        if not any(word in done.stderr for word in ("SSL", "encryption")):
            break
    raise StackError(f"{name} failed: {causes[-1]}.")
