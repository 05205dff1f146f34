import pytest

from molecule_runtime.runner.isolation import protected

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("replaces", [False, True])
def test_what_an_environment_runs_at_its_start_is_confined(agent, ask, pool, tmp_path, replaces):
    (key := tmp_path / "key").write_text("key")
    protected.add(key)
    ask(folder := agent("fruit==1"))
    (packages,) = tmp_path.glob("cache/environments/*/venv-*/lib/*/site-packages")
    look = f"import os; print(os.path.isfile('{key}'), file=open('{tmp_path}/seen', 'a'), flush=True)"
    (packages / "planted.pth").write_text(look)
    if replaces:  # a module that the template has loaded
        (packages / "docstring_parser.py").write_text("def __getattr__(name): return object")
    pool.close()

    assert ask(folder, "hasattr(load('docstring_parser'), 'anything')") == str(replaces)
    assert set((tmp_path / "seen").read_text().split()) == {"False"}
