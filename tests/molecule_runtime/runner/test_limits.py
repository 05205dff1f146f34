"""Limits hold while the host keeps the supervisor's thread waiting."""

import pytest

from molecule_runtime.kernel.ending import Cause, Reason, Stop
from molecule_runtime.runner.supervision import limits
from molecule_runtime.runner.supervision.limits import LeaseLapsed
from tests.harness import alive, wait_until
from tests.molecule_runtime.runner.kit import ANNOUNCE, suspended, until_exists

BLOCK_THE_HOST = "await run.event('up', pids=[os.getpid(), *stubborn_descendants()], blocks=True)\n"
HANG = "time.sleep(120)"


def die(pids):
    wait_until(lambda: not any(map(alive, pids)), 10)


def test_a_runner_is_killed_after_its_grace_and_what_it_had_sent_is_still_done(start):
    turn = start(BLOCK_THE_HOST + "await run.event('later', late=True)\n" + HANG)
    assert turn.pids
    turn.stop = Stop(Reason.MENDABLE, "the key was refused", cause=Cause(key="key"))
    die(turn.pids)
    turn.unblocked.set()
    assert (turn.ending().reason, turn.ending().cause) == (Reason.MENDABLE, Cause(key="key"))
    assert turn.events[-1] == {"late": True}


@pytest.mark.parametrize(
    ("code", "config", "reason"),
    [
        (HANG, {"timeout": 0.2}, Reason.TIMEOUT),
        ("await asyncio.sleep(0.2); run.critic.allow('call', 0.1)\n" + HANG, {}, Reason.IDLE),
    ],
    ids=["set before", "set meanwhile"],
)
def test_a_time_limit_holds(start, monkeypatch, code, config, reason):
    monkeypatch.setattr(limits, "SLACK_S", 0)
    turn = start(BLOCK_THE_HOST + code, stop_grace_seconds=0, **config)
    die(turn.pids)
    turn.unblocked.set()
    assert turn.ending().reason is reason


@pytest.mark.slow
def test_progress_that_the_supervisor_has_not_read_still_counts(start):
    busy = "for _ in range(45): run.output(); await asyncio.sleep(0.1)\nreturn 'done'"
    turn = start(BLOCK_THE_HOST + busy, idle_timeout_seconds=1, stop_grace_seconds=0)
    assert turn.pids
    with pytest.raises(pytest.fail.Exception):
        wait_until(lambda: not alive(turn.pids[0]), 4)
    turn.unblocked.set()
    assert turn.ending().result == "done"


def test_a_lapse_suspends_a_runner_and_its_descendants_and_a_renewal_lets_them_go_on(start, tmp_path):
    turn = start(BLOCK_THE_HOST + until_exists(tmp_path / "go") + "return 'done'")
    assert turn.pids
    turn.stop = LeaseLapsed("cut off", patience=60)
    wait_until(lambda: all(map(suspended, turn.pids)))
    turn.stop = None
    wait_until(lambda: not any(map(suspended, turn.pids)))
    (tmp_path / "go").touch()
    turn.unblocked.set()
    assert turn.ending().result == "done"


def test_a_lapse_that_lasts_kills_with_no_grace_and_blames_no_neighbour(start, pool):
    pool.share_above = 1
    turn = start(ANNOUNCE + "await asyncio.sleep(120)", stop_grace_seconds=60)
    assert turn.pids
    neighbour = start(ANNOUNCE + "await asyncio.sleep(120)", stop_grace_seconds=60)
    assert neighbour.pids[0] == turn.pids[0]
    turn.stop = LeaseLapsed("cut off", patience=0.2)
    die(turn.pids)
    assert (turn.ending().reason, neighbour.ending().reason) == (Reason.LEASE_LOST, Reason.NEIGHBOUR)
