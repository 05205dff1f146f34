"""A runner that has grown too much or served too many is replaced between turns."""

import logging

import pytest

from tests.harness import alive, wait_until
from tests.molecule_runtime.runner.kit import ANNOUNCE, until_exists

KEEP = "vars(base).setdefault('kept', []).append({}); return os.getpid()"
IN_A_CHILD = """
holds = "import time; kept = b'x' * 2**25; print(flush=True); time.sleep(120)"
child = subprocess.Popen([sys.executable, '-Sc', holds], stdout=subprocess.PIPE)
child.stdout.readline()
""" + KEEP.format("child")


@pytest.mark.parametrize("leak", [KEEP.format("b'x' * 2**25"), IN_A_CHILD], ids=["in itself", "in children"])
def test_a_runner_that_leaks_is_replaced_and_the_log_says_why(start, pool, caplog, leak):
    pool.max_growth_mb = 55
    with caplog.at_level(logging.INFO):
        pids = [int(start(leak).ending().result) for _ in range(4)]
    assert pids[0] == pids[1] == pids[2] != pids[3]
    assert "is replaced: it has grown by" in caplog.text
    wait_until(lambda: not alive(pids[0]))


def test_what_the_first_turn_loads_is_no_growth(start, pool):
    pool.max_growth_mb = 16
    first = start(KEEP.format("b'x' * 2**25")).ending().result
    assert [start("return os.getpid()").ending().result for _ in range(2)] == [first, first]


def test_a_shared_runner_that_has_served_its_turns_takes_no_more_and_finishes_those_it_has(
    start, pool, tmp_path, caplog
):
    pool.share_above, pool.max_turns = 1, 2
    long = start(ANNOUNCE + until_exists(tmp_path / "go") + "return 'done'")
    assert long.pids
    with caplog.at_level(logging.INFO):
        second, third = (int(start("return os.getpid()").ending().result) for _ in range(2))
    assert long.pids[0] == second != third
    assert "is replaced: it has served 2 turns" in caplog.text
    (tmp_path / "go").touch()
    assert long.ending().result == "done"
    wait_until(lambda: not any(map(alive, long.pids)))
