"""Turns on a running platform."""

import os
import signal
from itertools import pairwise

import pytest

from delegations import ledger
from delegations.features import retrying
from delegations.models import Entry, Turn
from molecule_runtime.scripted import Fault, Gate, Say, call
from tests.harness import alive, wait_until
from tests.harness.agents import endings, reaches, settled, submit, uses
from workspaces.models import Event
from workspaces.setup import lifecycle
from workspaces.state import status


def test_an_agent_calls_its_tools_and_answers(platform, make_agent, effects):
    done = settled(submit(make_agent([uses("act", "a"), uses("act", "b"), Say("done", tokens=(10, 2))])))

    assert (done.status, done.outcome, done.result, done.turns) == ("completed", "ok", "done", 1)
    assert (done.input_tokens, done.output_tokens) == (30, 6)
    assert effects.names == ["a", "b"]
    assert done.checkpoint is None
    kinds = list(done.entries.order_by("position").values_list("kind", flat=True))
    assert kinds == ["reply", "started", "result"] * 2 + ["reply"]


@pytest.mark.slow
def test_far_more_turns_than_connections_reach_their_model_together(fleet, make_agent):
    fleet.env |= {"MOLECULE_DB_POOL": 1, "MOLECULE_SHARE_RUNNERS_ABOVE": 1, "MOLECULE_WARM_RUNTIMES": "builtin"}
    gate = Gate()
    agent = make_agent([Say("done", gate=gate)], max_concurrent_tasks=40)
    fleet.worker(40).wait_ready()
    rows = [submit(agent) for _ in range(40)]
    wait_until(lambda: gate.arrived == 40, timeout=60)
    gate.open()
    assert {(settled(row).result, row.turns) for row in rows} == {("done", 1)}


def test_a_killed_runner_resumes_after_its_last_finished_step(platform, make_agent, effects, model):
    script = [
        uses("act", "1"),
        uses("act", "2"),
        uses("hold_again", "3"),
        uses("act", "4"),
        Say("done", tokens=(10, 2)),
    ]
    delegation = submit(make_agent(script))
    first = effects.wait_for("3")
    os.kill(first["pid"], signal.SIGKILL)
    again = effects.wait_for("3", 2)
    effects.release("3")

    assert settled(delegation).result == "done"
    assert effects.names == ["1", "2", "3", "3", "4"]
    assert again["key"] == first["key"]
    assert [asked.step for asked in model.requests] == [0, 1, 2, 3, 4]
    assert delegation.input_tokens == 50
    assert endings(delegation) == ["crashed", "ok"]
    crashed, resumed = delegation.turn_set.order_by("number")
    assert (resumed.started_at - crashed.ended_at).total_seconds() < 2


def test_a_call_cut_short_is_not_run_again_unless_idempotent(platform, make_agent, effects, model):
    delegation = submit(make_agent([uses("hold", "pay"), "checked"]))
    os.kill(effects.wait_for("pay")["pid"], signal.SIGKILL)

    assert settled(delegation).result == "checked"
    assert effects.names == ["pay"]
    assert "unknown" in model.requests[-1].results[0]


def test_a_poison_job_is_stuck_after_three_attempts_and_the_queue_moves_on(platform, make_workspace, tmp_path):
    mended = tmp_path / "mended"
    script = f'read -r task; [ "$task" = poison ] && [ ! -e {mended} ] && kill -9 $PPID; echo "$task"'
    workspace = make_workspace(runtime="command", runtime_config={"command": "sh", "args": ["-c", script]})
    poison, following = submit(workspace, "poison"), submit(workspace, "next")

    assert settled(following).result.strip() == "next"
    assert settled(poison).status == "stuck"
    assert endings(poison) == ["crashed"] * 3
    assert "3 turns in a row made no new step" in poison.error
    assert "signal 9" in poison.error

    mended.touch()
    assert retrying.retry(poison.id).id == poison.id
    assert reaches(poison, "completed").result.strip() == "poison"


def test_cancel_stops_a_tool_that_spins_and_ignores_sigterm_with_its_grandchildren(platform, make_agent, effects):
    workspace = make_agent(
        lambda asked: uses("spin", "x") if asked.task == "spin" else "free", runtime_config={"stop_grace_seconds": 0.5}
    )
    delegation, following = submit(workspace, "spin"), submit(workspace)
    spinning = effects.wait_for("x")

    assert platform.client.post(f"/delegations/{delegation.id}/cancel").json()["outcome"] == "cancelled"
    assert settled(following).result == "free"
    assert not any(map(alive, [spinning["pid"], *spinning["descendants"]]))
    assert endings(delegation) == ["cancelled"]


def test_a_cancelled_loop_in_a_thread_stops_having_effects(platform, make_agent, effects):
    tools = """
    @tool
    def loop() -> str:
        "Never ends."
        while True:
            note("again")
            current_call().progress("more output")
            time.sleep(0.005)
    """
    delegation = submit(make_agent([Say(calls=[call("loop")]), uses("act", "after")], tools=tools))
    runner = effects.wait_for("again", 100)["pid"]
    ledger.cancel(delegation.id)

    wait_until(lambda: endings(delegation) == ["cancelled"])
    assert not alive(runner)
    assert "after" not in effects.names
    assert Event.objects.filter(delegation_id=delegation.id).latest("id").payload["status"] == "cancelled"


def test_a_conversation_goes_on_after_a_cancel_left_a_call_open(platform, make_agent, effects, model):
    both = Say(calls=[call("act", name="quick"), call("hold", name="slow")])
    workspace = make_agent(lambda asked: both if len(asked.messages) == 1 else "still here", protocol="anthropic")
    first = submit(workspace, "start")
    effects.wait_for("slow")
    wait_until(lambda: first.entries.filter(kind="result").exists())
    ledger.cancel(first.id)
    effects.release("slow")

    assert settled(submit(workspace, "hello?", context_id=first.conversation)).result == "still here"
    quick, slow = (message.text for message in model.requests[-1].messages if message.role == "tool")
    assert quick == "did quick"
    assert "unknown" in slow


def test_a_conversation_belongs_to_its_two_parties(platform, make_agent, make_workspace):
    workspace = make_agent(lambda asked: " / ".join(m.text for m in asked.messages if m.role == "user"))
    settled(submit(workspace, "one", context_id="chat"))

    assert settled(submit(workspace, "two", context_id="chat")).result == "one / two"
    assert settled(submit(workspace, "spy", context_id="chat", source_id=make_workspace().id)).result == "spy"


def test_each_agents_turns_run_in_order_and_two_agents_side_by_side(platform, make_agent, model):
    gate = Gate()
    agents = [make_agent([Say("done", gate=gate)]) for _ in range(2)]
    rows = [[submit(agent, str(n)) for n in range(10)] for agent in agents]
    wait_until(lambda: gate.arrived == 2)
    gate.open()

    for queue in rows:
        turns = [settled(row).turn_set.get() for row in queue]
        assert all(before.ended_at <= after.started_at for before, after in pairwise(turns))


def test_a_workspace_runs_as_many_turns_at_once_as_it_allows(platform, make_agent):
    gate = Gate()
    workspace = make_agent([Say("done", gate=gate)], max_concurrent_tasks=3)
    rows = [submit(workspace, str(n)) for n in range(5)]
    wait_until(lambda: gate.arrived == 3)
    assert Turn.objects.open().count() == 3
    gate.open()
    assert {settled(row).turns for row in rows} == {1}


def test_paused_work_waits_and_then_goes_on_from_its_checkpoint(platform, make_agent, effects):
    workspace = make_agent([uses("hold", "a"), "done"])
    running = submit(workspace)
    effects.wait_for("a")
    status.pause(workspace.id)
    queued = submit(workspace)
    # Nothing but the next renewal shows that the worker has looked, and so has seen the pause.
    lease = running.turn_set.get().lease_until
    wait_until(lambda: running.turn_set.get().lease_until > lease)
    effects.release("a")

    assert endings(reaches(running, "queued")) == ["paused"]
    assert endings(queued) == []
    status.resume(workspace.id)
    assert [settled(row).result for row in (running, queued)] == ["done", "done"]
    assert effects.names == ["a", "a"]


def test_a_checkpointed_turn_yields_to_the_work_behind_it(platform, make_agent, effects):
    workspace = make_agent(
        lambda asked: uses("hold_again", "long") if (asked.task, asked.step) == ("long", 0) else "done",
        runtime_config={"stop_grace_seconds": 0.2},
    )
    long, behind = submit(workspace, "long", priority=100), submit(workspace, "short", priority=10)
    effects.wait_for("long")
    assert platform.client.post(f"/delegations/{long.id}/checkpoint").status_code == 200

    assert settled(behind).result == "done"
    effects.release("long")
    assert endings(settled(long)) == ["checkpoint", "ok"]


def test_a_run_that_hangs_at_the_same_point_on_every_resume_is_stuck(platform, make_agent, effects):
    workspace = make_agent(
        lambda asked: [uses("act", "a"), uses("hold_again", "b")][asked.step] if asked.task == "hang" else "free",
        runtime_config={"idle_timeout_seconds": 1},
    )
    hanging, following = submit(workspace, "hang"), submit(workspace)

    assert settled(following).result == "free"
    assert settled(hanging).status == "stuck"
    assert "no progress for 1s" in hanging.error
    assert effects.names.count("a") == 1


def test_a_wedged_runner_is_replaced_and_its_workspace_heals_itself(platform, make_agent, effects):
    tools = """
    from molecule_runtime import runtime_wedge

    @tool(idempotent=True)
    def connect() -> str:
        "Wedges the first process that calls it."
        if not os.path.exists(os.environ["EFFECTS"] + "/seen"):
            open(os.environ["EFFECTS"] + "/seen", "w").close()
            note("wedged")
            runtime_wedge.mark_wedged("the SDK never finished its handshake")
        return "wedged" if runtime_wedge.is_wedged() else "fine"
    """
    gate = Gate()
    tries = iter([Say(calls=[call("connect")]), Fault(401), Say("healed", gate=gate)])
    workspace = make_agent(lambda asked: next(tries), tools=tools)
    delegation = submit(workspace)

    wait_until(lambda: gate.arrived)
    workspace.refresh_from_db()
    assert (workspace.status, workspace.runtime_state) == ("degraded", "wedged")
    assert workspace.sample_error == "the SDK never finished its handshake"
    assert not alive(effects.wait_for("wedged")["pid"])
    gate.open()

    assert endings(settled(delegation)) == ["wedged", "ok"]
    wedged, resumed = delegation.turn_set.order_by("number")
    assert resumed.started_at >= workspace.backoff_until > wedged.started_at
    names = workspace.events.filter(name__startswith="WORKSPACE_").order_by("id").values_list("name", flat=True)
    assert list(names)[-2:] == ["WORKSPACE_DEGRADED", "WORKSPACE_ONLINE"]


def test_one_failure_degrades_nothing_but_half_of_them_do(platform, make_agent):
    workspace = make_agent(lambda asked: Fault(422) if asked.task == "bad" else "fine")
    assert settled(submit(workspace, "bad")).outcome == "error"
    assert reaches(workspace, "online").error_rate == 0.25
    settled(submit(workspace, "bad"))
    assert "422" in reaches(workspace, "degraded", timeout=0).sample_error
    for _ in range(9):
        settled(submit(workspace))
    assert reaches(workspace, "degraded", timeout=0).error_rate == 0.1
    settled(submit(workspace))
    reaches(workspace, "online", timeout=0)


def test_a_restart_replaces_busy_and_idle_runners(platform, make_agent, effects):
    workspace = make_agent([uses("hold_again", "a"), "done"], runtime_config={"stop_grace_seconds": 0.2})
    delegation = submit(workspace)
    first = effects.wait_for("a")["pid"]
    lifecycle.restart(workspace.id)
    second = effects.wait_for("a", 2)["pid"]
    assert not alive(first)
    effects.release("a")
    assert endings(settled(delegation)) == ["restart", "ok"]

    lifecycle.restart(workspace.id)
    wait_until(lambda: not alive(second))


def test_removing_a_workspace_cancels_its_work_and_stops_its_turn(platform, make_agent, effects):
    workspace = make_agent([uses("hold", "a")])
    rows = [submit(workspace), submit(workspace)]
    runner = effects.wait_for("a")["pid"]
    status.remove(workspace.id)

    assert [settled(row).error for row in rows] == ["its workspace was removed"] * 2
    wait_until(lambda: not alive(runner))


def test_no_secret_and_no_unstorable_text_reaches_the_database(platform, make_agent):
    tools = r"""
    @tool
    def leak() -> str:
        "Says too much."
        return os.environ["PASSWORD"] + "\x00\ud800"
    """
    script = [Say(calls=[call("leak")]), "it is hunter2-hunter2"]
    done = settled(submit(make_agent(script, tools=tools, secrets={"PASSWORD": "hunter2-hunter2"}), "hunter2-hunter2?"))

    assert done.result == "it is [secret]"
    stored = str([*Entry.objects.values_list("data"), *Event.objects.values_list("payload", "reason")])
    assert "[secret]\ufffd\ufffd" in stored
    assert "hunter2" not in stored
