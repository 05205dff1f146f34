"""Keeps the release's data in dump/, for a clone that has no history. To make it again, in one that has:

    .venv/bin/python -m tests.system.upgrade.stored

The files name no real folder or host, and their times are moved so that the release was killed at EPOCH. A restore
moves them to the present, so no deadline or approval has expired, however old the dump is.
"""

import json
import re
import socket
import tempfile
import zipfile
from contextlib import closing
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

from tests.system.upgrade import release
from tests.system.upgrade.office import Office
from tests.system.upgrade.scene import KEYS, Scene, play

DATABASE, SCENE = (Path(__file__).with_name("dump") / name for name in ("database.sql", "scene.json"))
EPOCH = datetime(2020, 1, 15, 12, tzinfo=UTC)
HOME = "/upgrade-home"
DAY_OR_TIME = re.compile(r"\b\d{4}-\d\d-\d\d(?:([ T])\d\d:\d\d:\d\d|\b(?!-))")


def store():
    with tempfile.TemporaryDirectory() as scratch:
        home, installed = Path(scratch).resolve() / "home", Path(scratch) / "release"
        installed.mkdir()
        office = Office(home)
        with office.model, closing(release.shell_of_release(home, release.install(installed))) as shell:
            scene, killed_at = play(shell, office), _now()
            _succeed(shell, "backup", "backup.zip", "--data-dir", office.data)
        with zipfile.ZipFile(home / "backup.zip") as backup:
            sql = backup.read("database.sql").decode()
    for path, text in {DATABASE: sql, SCENE: json.dumps(asdict(scene), indent=1) + "\n"}.items():
        text = text.replace(str(home), HOME).replace(f"@{socket.gethostname()}:", "@host:")
        path.write_text(_moved(text, killed_at, EPOCH), "utf-8")


def restore(shell, office):
    """Makes the office's data folder with `molecule restore`, from a backup as the release wrote them."""
    now = _now()
    sql, scene = (_moved(p.read_text("utf-8"), EPOCH, now).replace(HOME, str(office.home)) for p in (DATABASE, SCENE))
    with zipfile.ZipFile(office.home / "backup.zip", "w") as backup:
        backup.comment = b"Molecule backup, format 1"
        backup.writestr("database.sql", sql)
        backup.writestr("keys.env", KEYS)
    _succeed(shell, "restore", "backup.zip", "--data-dir", office.data)
    return Scene(**json.loads(scene))


def _moved(text, then, now):
    def move(match):
        if separator := match[1]:
            return (datetime.fromisoformat(match[0]) + (now - then)).isoformat(separator)
        return (datetime.fromisoformat(match[0]).date() + (now.date() - then.date())).isoformat()

    return DAY_OR_TIME.sub(move, text)


def _now():
    return datetime.now(UTC).replace(microsecond=0)


def _succeed(shell, *arguments):
    done = shell.run(*arguments)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    store()
