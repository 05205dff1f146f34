import signal
import sys
import time

import pytest

from molecule.stack.supervision.child import Child, stop_together
from molecule.stack.supervision.supervisor import LONGEST_DELAY_S, STEADY_AFTER_S, Restarter, rotate_log
from tests.harness import alive, wait_until

DEAF = "import signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); print('deaf', flush=True); time.sleep(60)"


@pytest.fixture
def start(tmp_path):
    children = []

    def start(script):
        children.append(Child("job", [sys.executable, "-S", "-c", script], {}, tmp_path))
        children[-1].start()
        return children[-1]

    yield start
    for child in children:
        child.kill()


def test_a_child_that_keeps_dying_is_restarted_ever_more_slowly_and_its_last_words_are_told(start):
    child, reports, delays, now = start("raise SystemExit('no luck')"), [], [], 0
    watch = Restarter(child, reports.append, started_at=now)
    child.wait()
    watch.check(now)
    for _ in range(8):
        dead = child.pid
        child.wait()
        watch.check(now)
        assert child.pid == dead
        delays.append(watch.restart_at - now)
        watch.check(now := watch.restart_at)
        assert child.pid != dead
    assert delays == [0.5, 1, 2, 4, 8, 16, LONGEST_DELAY_S, LONGEST_DELAY_S]
    assert reports[0].startswith("job exited with status 1: no luck (see ")


def test_a_child_that_ran_steadily_is_restarted_at_once(start):
    child, reports = start(DEAF), []
    watch = Restarter(child, reports.append, started_at=0, delay=LONGEST_DELAY_S)
    child.kill()
    watch.check(STEADY_AFTER_S)
    assert child.running
    assert reports == ["job ended on signal 9 (Killed). Starting it again."]


def test_a_restart_that_fails_is_tried_again(start):
    child, reports = start(DEAF), []
    watch = Restarter(child, reports.append, started_at=0)
    child.kill()
    child.log_path.unlink()
    child.log_path.mkdir()
    watch.check(0)
    assert "job cannot start" in reports[-1]
    child.log_path.rmdir()
    watch.check(1)
    assert child.running


def test_a_frozen_child_that_ignores_the_request_to_stop_is_killed(start):
    child = start(DEAF)
    child.stop_timeout = 0.1
    wait_until(lambda: "deaf" in child.log)
    child.send(signal.SIGSTOP)
    stop_together([child])
    assert child.wait() == -signal.SIGKILL


def test_the_leftover_of_an_earlier_start_is_ended_first(start):
    earlier = start(DEAF)
    later = start(DEAF)
    wait_until(lambda: not alive(earlier.pid))
    assert later.running


def test_a_long_log_is_set_aside_while_its_writer_goes_on(start):
    child = start(f"import time\nwhile time.time() < {time.time() + 60}: print('line', flush=True); time.sleep(0.005)")
    wait_until(lambda: len(child.log) > 100)
    rotate_log(child, limit=100)
    assert child.log_path.with_suffix(".log.1").stat().st_size > 100
    assert wait_until(lambda: child.log).startswith("line")
