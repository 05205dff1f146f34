import pytest

from molecule.stack import StackError
from molecule.stack.folder import DataFolder, RunningStack
from molecule.stack.keys import SECRET_KEY, provide


def test_generated_keys_are_private_and_kept(tmp_path):
    path = tmp_path / "keys.env"
    first = provide(path, {}, has_data=False)
    assert len(set(first.values())) == 3
    path.chmod(0o644)
    assert provide(path, {}, has_data=True) == first
    assert path.stat().st_mode & 0o777 == 0o600


def test_given_keys_win_and_are_never_written_down(tmp_path):
    path = tmp_path / "keys.env"
    assert provide(path, {"ADMIN_TOKEN": "mine"}, has_data=False)["ADMIN_TOKEN"] == "mine"
    assert "mine" not in path.read_text()
    assert provide(path, {}, has_data=True)["ADMIN_TOKEN"] not in ("", "mine")


def test_a_secret_key_that_was_given_once_is_not_replaced_by_a_generated_one(tmp_path):
    provide(tmp_path / "keys.env", {SECRET_KEY: "mine"}, has_data=False)
    with pytest.raises(StackError, match=f"set {SECRET_KEY}"):
        provide(tmp_path / "keys.env", {}, has_data=False)


def test_a_lost_key_file_is_not_made_anew_beside_a_database(tmp_path):
    with pytest.raises(StackError, match=f"set {SECRET_KEY}"):
        provide(tmp_path / "keys.env", {}, has_data=True)


def test_a_folder_that_was_there_before_keeps_its_mode(tmp_path):
    tmp_path.chmod(0o755)
    with DataFolder(tmp_path).locked():
        assert tmp_path.stat().st_mode & 0o777 == 0o755
        assert (tmp_path / "run").stat().st_mode & 0o777 == 0o700


def test_what_a_killed_stack_announced_is_not_believed(tmp_path):
    folder, running = DataFolder(tmp_path), RunningStack("http://127.0.0.1:1", {})
    with folder.locked():
        folder.announce(running)
        assert folder.running() == running
    folder.announce(running)
    assert folder.running() is None
