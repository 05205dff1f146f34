"""A wedge is reported at once, and its runner is replaced."""

import os
import signal

import pytest

from molecule_runtime.kernel.ending import Reason
from tests.harness import alive, wait_until
from tests.molecule_runtime.runner.kit import ANNOUNCE, until_exists


@pytest.mark.parametrize(
    "code",
    [
        "mark_wedged(os.environ['KEY']); ctypes.PyDLL(None).sleep(120)",
        "threading.Thread(target=mark_wedged, args=[os.environ['KEY']]).start(); await asyncio.sleep(120)",
    ],
    ids=["then holds the interpreter", "from a thread"],
)
def test_a_wedge_is_reported_masked_and_its_runner_is_killed(start, pool, code):
    turn = start(ANNOUNCE + code, secrets={"KEY": "sk-0123456789"}, stop_grace_seconds=0.1)
    assert turn.pids
    assert wait_until(lambda: pool.wedges, 2) == ["[secret]"]
    assert (turn.ending().reason, turn.ending().wedge) == (Reason.WEDGED, "[secret]")
    assert not any(map(alive, turn.pids))


@pytest.mark.parametrize(
    ("then", "reports"), [("", ["hung"]), ("clear_wedge(); ", ["hung", ""])], ids=["kept", "cleared"]
)
def test_work_that_finishes_within_its_grace_stands(start, pool, tmp_path, then, reports):
    code = "mark_wedged('hung')\n" + until_exists(tmp_path / "go") + then + "return os.getpid()"
    turn = start(code, stop_grace_seconds=30)
    wait_until(lambda: pool.wedges)
    (tmp_path / "go").touch()
    assert (turn.ending().reason, turn.ending().wedge, pool.wedges) == (Reason.OK, reports[-1], reports)
    wait_until(lambda: not alive(int(turn.ending().result)))


def test_an_idle_runner_that_wedges_is_reported_and_killed(start, pool):
    pid = int(
        start("signal.signal(signal.SIGUSR2, lambda *_: mark_wedged('hung')); return os.getpid()").ending().result
    )
    os.kill(pid, signal.SIGUSR2)
    assert wait_until(lambda: pool.wedges, 2) == ["hung"]
    wait_until(lambda: not alive(pid))
    assert start("return 'fine'").ending().result == "fine"


def test_a_flag_that_is_cleared_at_once_or_set_in_a_child_leaves_no_trace(start, pool):
    code = """
    mark_wedged('for a moment'); clear_wedge()
    if not os.fork():
        mark_wedged('in a child'); os._exit(0)
    await asyncio.sleep(0.8)
    return os.getpid()
    """
    assert start(code).ending().result == start("return os.getpid()").ending().result
    assert pool.wedges == []


def test_a_runner_that_wedges_and_dies_at_once_is_still_known_to_have_wedged(start):
    ending = start("mark_wedged('hung'); os._exit(1)").ending()
    assert (ending.reason, ending.wedge) == (Reason.CRASHED, "hung")
