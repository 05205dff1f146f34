import io
import zipfile

import psycopg
import pytest
from django.db.models.functions import Now

from delegations.features.files import store
from delegations.models import File
from molecule.stack import StackError, archive, keys
from molecule.stack.environment import folder_settings
from molecule.stack.folder import DataFolder


@pytest.fixture(autouse=True)
def _no_servers_given(monkeypatch):
    for name in ("DATABASE_URL", "REDIS_URL", *keys.RANDOM_BYTES):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def backup(tmp_path, empty_database, monkeypatch):
    """Of a stack on an operator's database, which is empty again afterwards."""
    monkeypatch.setenv("DATABASE_URL", empty_database)
    folder = DataFolder(tmp_path / "old")
    with folder.locked():
        folder_settings(folder)
    (folder.files / "deep").mkdir()
    (folder.files / "deep" / "ünï.bin").write_bytes(bytes(range(256)))
    with psycopg.connect(empty_database, autocommit=True) as connection:
        connection.execute("CREATE TABLE notes AS SELECT 'SET transaction_timeout = 0;' AS text")
        archive.back_up(folder, tmp_path / "backup.zip")
        connection.execute("DROP TABLE notes")
    return tmp_path / "backup.zip"


def test_a_backup_brings_back_rows_keys_and_files(backup, tmp_path, empty_database):
    old, new = DataFolder(tmp_path / "old"), DataFolder(tmp_path / "new")
    archive.restore(backup, new)
    assert new.keys.read_text() == old.keys.read_text()
    assert (new.files / "deep" / "ünï.bin").read_bytes() == bytes(range(256))
    assert [path.stat().st_mode & 0o777 for path in (backup, new.keys, new.files)] == [0o600, 0o600, 0o700]
    with psycopg.connect(empty_database) as connection:
        assert connection.execute("TABLE notes").fetchall() == [("SET transaction_timeout = 0;",)]


def test_nothing_is_overwritten(backup, tmp_path):
    old = DataFolder(tmp_path / "old")
    with pytest.raises(StackError, match="exists already"):
        archive.back_up(old, backup)
    with pytest.raises(StackError, match="holds a stack already"):
        archive.restore(backup, old)
    archive.restore(backup, DataFolder(tmp_path / "new"))
    with pytest.raises(StackError, match="is not empty"):
        archive.restore(backup, DataFolder(tmp_path / "newer"))


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data[:80] + bytes(20) + data[100:], lambda data: b"hello"],
    ids=["cut short", "overwritten", "no archive"],
)
def test_a_damaged_backup_is_refused_and_leaves_room_for_a_good_one(backup, tmp_path, damage):
    damaged, new = tmp_path / "damaged.zip", DataFolder(tmp_path / "new")
    damaged.write_bytes(damage(backup.read_bytes()))
    with pytest.raises(StackError, match="is damaged"):
        archive.restore(damaged, new)
    archive.restore(backup, new)
    assert new.keys.exists()


def test_a_restore_that_the_server_refuses_halfway_leaves_the_database_empty(backup, tmp_path):
    with zipfile.ZipFile(tmp_path / "bad.zip", "w") as zipped:
        zipped.comment = archive.FORMAT
        zipped.writestr(archive.DATABASE, "CREATE TABLE half (); CREATE EXTENSION absent;")
    with pytest.raises(StackError, match='extension "absent" is not available'):
        archive.restore(tmp_path / "bad.zip", DataFolder(tmp_path / "new"))
    archive.restore(backup, DataFolder(tmp_path / "new"))


def test_a_backup_knows_when_the_secret_key_is_not_in_it(backup, tmp_path, monkeypatch):
    assert archive.keeps_secret_key(DataFolder(tmp_path / "old"))
    monkeypatch.setenv(keys.SECRET_KEY, "from-a-vault")
    assert not archive.keeps_secret_key(DataFolder(tmp_path / "old"))


def test_nothing_is_pruned_while_a_backup_copies(transactional_db, servers, tmp_path, settings, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", servers.postgres.url)
    folder = DataFolder(tmp_path / "old")
    with folder.locked():
        folder_settings(folder)
    settings.MEDIA_ROOT = folder.files
    file = store.stage("unused", io.BytesIO(b"bytes"))
    File.objects.update(created_at=Now() - 2 * store.UNUSED_FOR)
    monkeypatch.setattr(archive, "_dump", lambda url, sql: sql.write_text(f"{store.prune()} pruned"))

    archive.back_up(folder, tmp_path / "backup.zip")
    with zipfile.ZipFile(tmp_path / "backup.zip") as zipped:
        assert (zipped.read(archive.DATABASE), zipped.read(f"files/{file.path}")) == (b"0 pruned", b"bytes")
    assert store.prune() == 1


@pytest.mark.slow
def test_a_stack_survives_a_backup_while_running_another_while_stopped_and_a_move_to_own_postgres(
    shell, empty_database
):
    first, second, third = (shell.home / name for name in ("first", "second one", "third"))
    up = shell.up(first, "--workers", 0)
    agent = {"name": "teller", "runtime": "command", "secrets": {"WORD": "sesame"}}
    agent["runtime_config"] = {"command": "sh", "args": ["-c", "echo ${#WORD} letters"]}
    target = up.client.post("/workspaces", json=agent).raise_for_status().json()["id"]
    queued = up.client.post("/delegations", json={"target_id": target, "task": "Tell"}).json()["id"]
    (up.folder.files / "report.txt").write_text("kept")
    token = up.client.headers["Authorization"]

    def succeed(*arguments, **env):
        done = shell.run(*arguments, **env)
        assert done.returncode == 0, done.stderr

    succeed("backup", "running.zip", "--data-dir", first)
    up.kill_everything()
    succeed("restore", "running.zip", "--data-dir", second)
    succeed("backup", "stopped.zip", "--data-dir", second)
    succeed("restore", "stopped.zip", "--data-dir", third, DATABASE_URL=empty_database)

    up = shell.up(third, DATABASE_URL=empty_database)
    assert up.client.headers["Authorization"] == token
    assert (up.folder.files / "report.txt").read_text() == "kept"
    assert up.client.get(f"/delegations/{queued}", params={"wait": 60}).json()["result"].strip() == "6 letters"
    assert (
        shell.run("manage", "--data-dir", second, "shell", "-v0", "-c", "print(Workspace.objects.get())").stdout
        == "teller\n"
    )
