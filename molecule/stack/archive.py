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
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from molecule.stack import StackError, keys
from molecule.stack.environment import given, servers
from molecule.stack.folder import DataFolder
from molecule.stack.servers import make_private, postgres_program

FORMAT = b"Molecule backup, format 1"
DATABASE = "database.sql"
# pg_dump writes this into its preamble, and servers before version 17 do not know the setting.
NEW_SETTING = b"SET transaction_timeout = 0;\n"
PREAMBLE_BYTES = 2048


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
            _dump(url, sql)  # first: a file is written before the row that names it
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
                _load(addresses["DATABASE_URL"], draft.path / DATABASE)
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
    if _has_tables(url):
        raise StackError("The database at DATABASE_URL is not empty, and a restore never overwrites.")
    _run("psql", url, "--no-psqlrc", "--quiet", "--single-transaction", "--set=ON_ERROR_STOP=1", f"--file={sql}")


def _has_tables(url: str) -> bool:
    try:
        with psycopg.connect(url, connect_timeout=10) as connection:
            return bool(connection.execute("SELECT FROM pg_stat_user_tables LIMIT 1").rowcount)
    except psycopg.Error as error:
        raise StackError(f"Cannot use DATABASE_URL: {str(error).splitlines()[0].rstrip('.')}.") from None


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
