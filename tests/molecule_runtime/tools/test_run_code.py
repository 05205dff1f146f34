import pytest

from molecule_runtime.config import load_spec
from molecule_runtime.scripted import call
from tests.harness import alive, wait_until
from tests.harness.folders import turn


def run_code(code, language="python", **limits):
    spec = load_spec("", {"sandbox": {"enabled": True, **limits}}).spec
    return turn(spec, call("run_code", code=code, language=language)).results[0]


def test_it_is_off_unless_enabled():
    assert "There is no tool named run_code" in turn([], call("run_code", code="print(1)")).contents[0]


def test_it_runs_python_and_shell_without_the_agents_secrets(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "dummy-key")

    assert run_code("import os; print('é', os.environ.get('OPENAI_API_KEY'))").content == "é None\n"
    assert run_code('echo "[$OPENAI_API_KEY]"', "shell").content == "[]\n"


@pytest.mark.parametrize(
    ("code", "limits", "cause"),
    [
        ("1 / 0", {}, "ZeroDivisionError"),
        ("bytearray(200 << 20)", {"memory_limit": "100m"}, "MemoryError"),
        ("while True: print('x' * 100)", {"output_limit": "1k"}, "printed more than 1.0KiB"),
        ("import time; time.sleep(60)", {"timeout": 0.3}, "ran for more than 0.3s"),
    ],
)
def test_a_program_that_fails_or_passes_a_limit_is_an_error_result(code, limits, cause):
    result = run_code(code, **limits)

    assert result.status == "error"
    assert cause in result.content
    assert len(result.content) < 1200


def test_a_child_left_in_the_background_is_ended():
    child = int(run_code("sleep 60 & echo $!", "shell").content)

    wait_until(lambda: not alive(child))
