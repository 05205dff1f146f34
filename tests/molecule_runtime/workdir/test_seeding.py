from contextvars import copy_context

import pytest

from molecule_runtime.spec import AgentSpec
from molecule_runtime.workdir import cwd, seeding
from tests.harness.folders import write

DATA = {"data/prices.csv": "1,2", "src/shop/prompt.md": "Be brief.", "data/README.md": "Columns"}
NO_DATA = [".env", "prod.env", "keys.txt", "token.json", "main.py", "README.md", "uv.lock", "tests/a.json"]


@pytest.fixture
def seeded(tmp_path):
    def seeded(files):
        spec = AgentSpec(config_path=str(write(tmp_path / "project", files)), env_file="keys.txt")
        (folder := tmp_path / "workdir").mkdir()
        seeding.seed(spec, folder)
        return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}

    return seeded


def test_a_workdir_begins_with_the_data_and_with_no_secret_or_code(seeded, tmp_path):
    write(tmp_path / "project", {"env/pyvenv.cfg": "", "env/lib/a.txt": ""})
    (tmp_path / "project/link").symlink_to(tmp_path / "project/.env")

    assert seeded(DATA | dict.fromkeys(NO_DATA, "x") | {".gitignore": "\ufefftoken.json\r\n!prod.env\r\n"}) == DATA


def test_the_largest_files_are_left_out_of_too_much_data(seeded, monkeypatch):
    monkeypatch.setattr(seeding, "MOST_BYTES", 10)

    assert seeded({"a": "1234567", "b": "123", "c": "1234"}).keys() == {"b", "c"}


@pytest.mark.parametrize(
    ("on_import", "suits_others"),
    [
        (lambda folder: (folder / "data").read_text(), True),
        (lambda folder: (folder / "out").mkdir(), False),
        (lambda folder: (folder / "data").open(), False),
    ],
    ids=["reads", "makes a folder", "holds a file open"],
)
def test_a_runner_suits_other_workdirs_if_its_imports_only_read_the_data(
    tmp_path, monkeypatch, on_import, suits_others
):
    monkeypatch.setattr(cwd, "imported_beside_files", False)

    def turn():
        cwd._of_turn.set(write(tmp_path, {"data": "1"}))
        cwd.note_seed(tmp_path)
        kept = on_import(tmp_path)
        cwd.note_import()
        getattr(kept, "close", bool)()

    copy_context().run(turn)

    assert cwd.imported_beside_files != suits_others
