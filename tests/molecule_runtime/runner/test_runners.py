"""Runners without the platform: real processes, and a host that keeps the transcript in memory."""

import logging
import os
import signal

import psutil
import pytest

from molecule_runtime.kernel.ending import Reason, Stop
from tests.harness import alive, wait_until
from tests.molecule_runtime.runner.kit import ANNOUNCE


def test_a_warm_runner_is_reused_until_the_revision_changes(start):
    first, second = (start("return os.getpid()").ending().result for _ in range(2))
    assert first == second != str(os.getpid())
    assert start("return os.getpid()", revision=2).ending().result != first


def test_a_runner_gets_its_secrets_and_nothing_of_the_host(start):
    environment = start("return dict(os.environ)", secrets={"KEY": "short"}).ending().result
    assert "'KEY': 'short'" in environment
    assert "'WORKSPACE_ID': 'one'" in environment
    assert "HOST_CREDENTIAL" not in environment
    assert "DATABASE_URL" not in environment
    assert f"'HOME': '{os.environ.get('HOME')}'" not in environment


def test_what_an_agent_prints_is_logged_with_its_secrets_masked(start, caplog):
    with caplog.at_level(logging.INFO):
        start("print('key is', os.environ['KEY'])", secrets={"KEY": "sk-0123456789"}).ending()
    assert "key is [secret]" in caplog.text
    assert "sk-0123456789" not in caplog.text


def test_a_secret_that_is_printed_in_two_parts_is_masked(start, caplog, tmp_path):
    seen = tmp_path / "seen"
    code = f"""
print('key is', os.environ['KEY'][:5], end='')
while not os.path.exists({str(seen)!r}):
    await asyncio.sleep(0.01)
print(os.environ['KEY'][5:])
"""
    with caplog.at_level(logging.INFO):
        turn = start(code.strip(), secrets={"KEY": "sk-0123456789"})
        wait_until(lambda: "key is" in caplog.text)
        seen.touch()
        turn.ending()
    assert "[secret]" in caplog.text
    assert "23456789" not in caplog.text


@pytest.mark.parametrize(
    "hang",
    [
        "await asyncio.sleep(120)",
        "signal.signal(signal.SIGTERM, signal.SIG_IGN)\nwhile True: pass",
        "ctypes.PyDLL(None).sleep(120)",
        "os.kill(os.getpid(), signal.SIGSTOP)",
    ],
    ids=["waits", "spins", "blocks in C", "is frozen"],
)
def test_a_stop_ends_a_runner_and_all_its_descendants(start, hang):
    turn = start(ANNOUNCE + hang)
    assert all(map(alive, turn.pids))
    turn.stop = Stop(Reason.CANCELLED, "by a person")
    assert (turn.ending().reason, turn.ending().detail) == (Reason.CANCELLED, "by a person")
    assert not any(map(alive, turn.pids))


@pytest.mark.parametrize("hang", ["while True: pass", "os.read(os.pipe()[0], 1)"], ids=["spins", "reads"])
def test_a_timeout_holds_even_when_the_event_loop_is_blocked(start, hang):
    turn = start(ANNOUNCE + hang, timeout=0.5)
    assert turn.ending().reason is Reason.TIMEOUT
    assert not any(map(alive, turn.pids))


def test_a_crash_says_how_the_runner_died_and_leaves_nothing_behind(start):
    turn = start(ANNOUNCE + "print('out of memory'); os.kill(os.getpid(), signal.SIGKILL)")
    assert turn.ending().reason is Reason.CRASHED
    assert "signal 9" in turn.ending().detail
    assert "out of memory" in turn.ending().detail
    assert not any(map(alive, turn.pids))


def test_one_runners_death_spares_the_descendants_of_another(start):
    bystander = start(ANNOUNCE + "await asyncio.sleep(120)")
    assert bystander.pids
    assert start(ANNOUNCE + "os._exit(3)").ending().detail == "its runner exited with status 3"
    assert all(map(alive, bystander.pids))
    bystander.stop = Stop(Reason.CANCELLED)


def test_a_runner_that_died_while_idle_costs_the_next_turn_nothing(start, pool):
    pid = int(start("return os.getpid()").ending().result)
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: pool._all()[0].has_ended())
    assert start("return 'fine'").ending().result == "fine"


def test_a_killed_template_takes_its_runners_and_is_replaced(start):
    turn = start("await run.event('up', pids=[os.getpid()]); await asyncio.sleep(120)")
    template = psutil.Process(turn.pids[0]).parent()
    template.kill()
    assert turn.ending().reason is Reason.CRASHED
    wait_until(lambda: not alive(turn.pids[0]) and not alive(template))
    assert start("return 'fine'").ending().result == "fine"


def test_under_load_turns_share_a_runner_and_one_is_not_blamed_for_another(start, pool):
    pool.share_above = 1
    wait = "await run.event('up', pids=[os.getpid()]); await asyncio.sleep(120)"
    innocent = start(wait)
    assert innocent.pids
    guilty, suspect = start(wait), start(wait, alone=True)
    assert guilty.pids == innocent.pids != suspect.pids

    guilty.stop = Stop(Reason.CANCELLED)
    assert guilty.ending().reason is Reason.CANCELLED
    assert innocent.ending().reason is Reason.NEIGHBOUR
    assert alive(suspect.pids[0])
    suspect.stop = Stop(Reason.CANCELLED)


def test_idle_runners_are_reaped_when_outdated(start, pool):
    pid = int(start("return os.getpid()").ending().result)
    pool.reap({"one": 1})
    assert start("return os.getpid()").ending().result == str(pid)
    pool.reap({"one": 2})
    wait_until(lambda: not alive(pid))


def test_an_agent_that_cannot_be_loaded_waits_to_be_mended(start):
    ending = start("pass", adapter_module="no_such_adapter").ending()
    assert ending.reason is Reason.MENDABLE
    assert "no_such_adapter" in ending.detail


def test_a_task_and_an_answer_larger_than_a_socket_buffer_arrive_whole(start):
    assert start(f"return {'é' * 2_000_000!r}").ending().result == "é" * 2_000_000
