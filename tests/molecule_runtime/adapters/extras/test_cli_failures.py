"""Command-line agents on a running platform: the real SDK, with a program that misbehaves."""

import subprocess
from itertools import pairwise

import pytest

from molecule_runtime.scripted import Say, call
from tests.harness import alive, wait_until
from tests.harness.agents import endings, reaches, settled, submit
from tests.molecule_runtime.adapters.extras import fake_cli

pytestmark = pytest.mark.xdist_group("cli-failures")


@pytest.fixture
def make_fake(make_agent, tmp_path):
    def make_fake(mode, script=("done",), name="fake", **config):
        config |= fake_cli.install(tmp_path, mode)
        fields = {"runtime": "claude-code", "runtime_config": config, "secrets": {"FAKE_MODEL": name}}
        return make_agent(script, name, protocol="anthropic", **fields)

    return make_fake


def acts(*names, delay=0):
    return [*(Say(calls=[call("act", name=name)], delay=delay) for name in names), "done"]


@pytest.mark.parametrize(("runtime", "protocol"), [("claude-code", "anthropic"), ("codex", "openai")])
def test_the_real_program_reports_its_steps_and_tokens_to_the_ledger(platform, make_agent, effects, runtime, protocol):
    script = [Say(calls=[call("act", name="a")], tokens=(10, 2)), Say("done", tokens=(20, 3))]

    done = settled(submit(make_agent(script, runtime=runtime, protocol=protocol)), timeout=90)

    assert (done.result, done.input_tokens, done.output_tokens, effects.names) == ("done", 30, 5, ["a"])
    assert [entry.kind for entry in done.entries.order_by("position")] == ["reply", "started", "result", "reply"]


@pytest.mark.parametrize("runtime", ["claude-code", "codex", "openclaw"])
def test_a_program_that_exits_at_once_fails_with_its_own_error_and_wedges_nothing(
    platform, make_agent, tmp_path, runtime
):
    config = fake_cli.install(tmp_path, "exits") | {"start_timeout_seconds": 600}
    protocol = "anthropic" if runtime == "claude-code" else "openai"
    workspace = make_agent(["done"], runtime=runtime, protocol=protocol, runtime_config=config)

    failed = settled(submit(workspace), timeout=50)  # short of the SDK's own time-out

    assert failed.error.endswith("exited with status 1: No conversation found with session ID: 1234")
    assert endings(failed) == ["error"]
    assert reaches(workspace, "online").runtime_state == ""


def test_a_program_that_never_starts_is_killed_and_degrades_its_workspace_until_a_success(
    platform, make_fake, tmp_path
):
    workspace = make_fake("mute", start_timeout_seconds=4)

    stuck = settled(submit(workspace), timeout=90)

    assert (stuck.status, endings(stuck)) == ("stuck", ["wedged"] * 3)
    turns = pairwise(stuck.turn_set.order_by("number"))
    first_wait, second_wait = ((after.started_at - before.started_at).total_seconds() - 4 for before, after in turns)
    assert (first_wait >= 1, second_wait >= 2) == (True, True)
    assert "Claude Code did not get through its start in 4s" in reaches(workspace, "degraded").sample_error
    assert [alive(pid) for pid in fake_cli.pids(tmp_path)] == [False] * 3

    fake_cli.install(tmp_path, "works")
    assert settled(submit(workspace)).result == "done"
    reaches(workspace, "online")


def test_a_program_that_goes_silent_is_stopped_and_resumed_after_its_last_step(platform, make_fake, effects, model):
    done = settled(submit(make_fake("stalls", acts("1", "2", "3"), idle_timeout_seconds=3)), timeout=90)

    assert (done.result, endings(done), effects.names) == ("done", ["idle", "ok"], ["1", "2", "3"])
    assert [asked.step for asked in model.requests] == [0, 1, 2, 3]


def test_a_program_that_never_sends_its_result_loses_no_answer(platform, make_fake, model, tmp_path):
    done = settled(submit(make_fake("lingers", idle_timeout_seconds=2)), timeout=90)

    assert (done.result, len(model.requests)) == ("done", 1)
    assert [alive(pid) for pid in fake_cli.pids(tmp_path)] == [False]


def test_a_program_that_is_slow_but_makes_progress_is_left_alone(platform, make_fake):
    done = settled(submit(make_fake("works", acts("1", "2", "3", delay=2), idle_timeout_seconds=4)), timeout=90)

    assert (done.result, endings(done)) == ("done", ["ok"])


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=[pytest.mark.slow, pytest.mark.timeout(900)])])
def test_no_descendant_outlives_a_killed_worker(fleet, make_fake, tmp_path, kills):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        for n in range(1, kills + 1):
            worker = fleet.worker(MOLECULE_WARM_RUNTIMES="claude-code", MOLECULE_LEASE_S=900).wait_ready()
            submit(make_fake("breeds", name=f"fake{n}"))
            wait_until(lambda count=3 * n: len(fake_cli.pids(tmp_path)) == count, timeout=90)
            descendants = [*fake_cli.pids(tmp_path), *(process.pid for process in worker.descendants())]

            worker.kill()

            wait_until(lambda descendants=descendants: not any(map(alive, descendants)))
        assert bystander.poll() is None
