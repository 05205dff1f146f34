"""Copies a database to and from a file of SQL, with PostgreSQL's own programs."""

import os
import shutil
import subprocess
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from molecule.stack import StackError
from molecule.stack.servers import postgres_program

# pg_dump writes this into its preamble, and servers before version 17 do not know the setting.
NEW_SETTING = b"SET transaction_timeout = 0;\n"
PREAMBLE_BYTES = 2048


def dump(url: str, sql: Path) -> None:
    if not _has_tables(url):
        raise StackError("The database is empty, so there is nothing to back up.")
    _run("pg_dump", url, "--no-owner", "--no-privileges", "--no-comments", "--no-tablespaces", f"--file={sql}")
    with sql.open("r+b") as file:
        preamble = file.read(PREAMBLE_BYTES)
        file.seek(0)
        file.write(preamble.replace(NEW_SETTING, b"--" + NEW_SETTING[2:], 1))


def load(url: str, sql: Path) -> None:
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
