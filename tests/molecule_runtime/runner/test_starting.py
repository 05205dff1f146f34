"""A runner that cannot start is the machine's fault, and not the work's."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

import psutil
import pytest

from molecule_runtime.kernel.ending import Misdeployed, Reason
from molecule_runtime.runner import homes
from molecule_runtime.runner.supervision import limits
from tests.harness import alive, wait_until
from tests.molecule_runtime.runner.kit import ANNOUNCE

FINE = "return 'fine'"


def end_template(pool):
    template = pool.warm("echo")
    template.close()
    wait_until(lambda: not template.alive)


def assert_mendable(ending, why):
    assert (ending.reason, ending.cause, ending.clean) == (Reason.MENDABLE, Misdeployed.cause, False)
    assert why in ending.detail


def test_no_room_for_the_log(start, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    assert_mendable(start(FINE).ending(), "No space left on device")


def test_a_home_that_cannot_be_made_costs_no_other_runner(start):
    bystander = start(ANNOUNCE + "await asyncio.sleep(120)")
    folder = Path(psutil.Process(bystander.pids[0]).parent().cwd())
    shutil.rmtree(folder)
    folder.touch()
    assert_mendable(start(FINE).ending(), "File exists")
    folder.unlink()
    assert start(FINE).ending().result == "fine"
    assert all(map(alive, bystander.pids))
    assert str(folder) not in homes.abandoned()


def test_a_template_that_fails_again_is_broken_until_one_starts(start, pool, tmp_path, monkeypatch):
    end_template(pool)
    (tmp_path / "psutil.py").write_text("raise ImportError")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        assert start(FINE).ending().reason is Reason.CRASHED
        assert_mendable(start(FINE).ending(), "exited with status 1")
    assert start(FINE).ending().result == "fine"


def test_a_template_that_is_killed_once_is_a_crash_for_all_that_waited_for_it(start, pool):
    for _ in range(2):
        assert start("await asyncio.sleep(0.2); return 'fine'", revision=2).ending().result == "fine"
        template = psutil.Process(pool.warm("echo").process.pid)
        template.suspend()
        turns = [start(FINE), start(FINE)]
        wait_until(lambda: sum(len(runner.supervised) for runner in pool._all()) == 2)
        template.kill()
        assert [turn.ending().reason for turn in turns] == [Reason.CRASHED] * 2


@pytest.mark.slow
def test_a_template_that_hangs_is_replaced(start, pool, monkeypatch):
    psutil.Process(pool.warm("echo").process.pid).suspend()
    with monkeypatch.context() as patch:
        patch.setattr(limits, "START_S", 0)
        patch.setattr("molecule_runtime.runner.supervision.handles.KILL_WAIT_S", 0)
        assert "did not start" in start(FINE).ending().detail
    assert start(FINE).ending().result == "fine"


def test_an_agent_that_ends_its_process_while_it_loads_has_crashed_however_often(start, tmp_path):
    (tmp_path / "fatal.py").write_text("import os; os._exit(3)")
    for _ in range(3):
        ending = start(FINE, adapter_module="fatal", spec={"config_path": str(tmp_path)}).ending()
        assert (ending.reason, ending.detail) == (Reason.CRASHED, "its runner exited with status 3")
