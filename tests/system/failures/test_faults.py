"""The three kinds of fault, from the provider's answer to what the asker is told, on real processes."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import transaction

from delegations.models import Delegation, Turn
from molecule_runtime.scripted import Fault, Gate, Say
from tests.harness import wait_until
from tests.harness.agents import endings, reaches, settled, submit, uses
from workspaces.setup import secrets


def test_work_that_preflight_stops_waits_for_the_secret_and_its_askers_are_told(platform, make_workspace, model):
    model.script = ["done"]
    workspace = make_workspace(runtime="builtin", model="openai:any")
    body = {"target_id": str(workspace.id), "task": "work"}
    first, second = (platform.client.post("/delegations", json=body).json() for _ in range(2))
    assert "OPENAI_API_KEY" in first["warning"]

    told = [platform.client.get(f"/delegations/{row['id']}?wait=60", timeout=30).json() for row in (first, second)]
    assert [(row["status"], row["held"]) for row in told] == [("stuck", True), ("queued", True)]
    assert "OPENAI_API_KEY" in told[0]["error"]
    assert "OPENAI_API_KEY" in told[1]["warning"]

    secrets.store(workspace.id, model.env)
    for row in (first, second):
        assert platform.client.get(f"/delegations/{row['id']}?wait=30").json()["result"] == "done"


def test_whoever_already_waits_is_told_when_the_work_ahead_meets_a_fault(platform, make_agent):
    workspace = make_agent([Say(gate=(gate := Gate()), faults=[Fault(402, "No credit.")])])
    submit(workspace)
    behind = submit(workspace)
    wait_until(lambda: gate.arrived)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(platform.client.get, f"/delegations/{behind.id}?wait=60", timeout=30)
        gate.open()
        assert "No credit." in waiting.result().json()["warning"]


def test_a_key_that_is_revoked_halfway_and_replaced_costs_no_step(platform, make_agent, model, effects):
    workspace = make_agent([uses("hold", "a"), uses("act", "b"), "done"])
    row = submit(workspace)
    effects.wait_for("a")
    model.key = "the-new-model-key"
    effects.release("a")
    assert "Check the secret OPENAI_API_KEY" in reaches(row, "stuck").error
    model.refusals.clear()

    secrets.store(workspace.id, {"OPENAI_API_KEY": model.key})

    assert (reaches(row, "completed").result, effects.names, endings(row)) == ("done", ["a", "b"], ["mendable", "ok"])


def test_running_work_takes_a_changed_secret_at_its_next_step(platform, make_agent, model, effects):
    tools = '''
        @tool
        def region(name: str) -> str:
            """Reads a secret."""
            note(str(os.environ["REGION"] == "north"))
            return ""
    '''
    script = [uses("hold", "a"), uses("region", "r"), "done"]
    workspace = make_agent(script, tools=tools, secrets={"REGION": "south"}, runtime_config={"stop_grace_seconds": 0})
    row = submit(workspace)
    effects.wait_for("a")
    secrets.store(workspace.id, {"REGION": "north"})
    beat = Delegation.objects.get(pk=row.id).last_heartbeat
    wait_until(lambda: Delegation.objects.get(pk=row.id).last_heartbeat > beat)  # a stop would have arrived by now
    effects.release("a")

    assert (settled(row).result, effects.names, endings(row)) == ("done", ["a", "True"], ["restart", "ok"])
    assert (len(model.requests), model.requests[-1].messages[2].text) == (3, "held a")


def test_a_queue_goes_on_by_itself_after_an_outage(platform, make_agent, model):
    down = [Fault(503, retry_after=0)]
    workspace = make_agent(lambda asked: down[0] if down else "done")
    rows = [submit(workspace) for _ in range(5)]
    wait_until(lambda: Turn.objects.filter(reason="unavailable").exists())
    down.clear()

    assert [settled(row).result for row in rows] == ["done"] * 5
    assert Turn.objects.filter(reason="unavailable").count() <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "tools",
    [
        'import house\n@tool\ndef use(name: str) -> str:\n    """Uses it."""\n    note(name)\n    return name',
        '@tool\ndef use(name: str) -> str:\n    """Uses it."""\n    import house\n    note(name)\n    return name',
    ],
    ids=["imported by the script", "imported by the tool"],
)
def test_a_worker_that_lacks_a_package_loses_nothing(fleet, make_agent, effects, tmp_path, monkeypatch, tools):
    (tmp_path / "house.py").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    workspace = make_agent([uses("use", "u"), "done"], tools=tools)
    for handle in (fleet.beat(), fleet.control(PYTHONPATH=str(tmp_path)), bad := fleet.worker()):
        handle.wait_ready()
    rows = [submit(workspace) for _ in range(6)]
    assert "house" in reaches(rows[0], "stuck").error
    assert [row.status for row in Delegation.objects.order_by("created_at")] == ["stuck", *["queued"] * 5]

    fleet.worker(PYTHONPATH=str(tmp_path))

    assert [reaches(row, "completed", timeout=60).result for row in rows] == ["done"] * 6
    assert (effects.names, Turn.objects.filter(reason="mendable").count(), bad.running) == (["u"] * 6, 1, True)


@pytest.mark.slow
def test_workspaces_take_turns_on_a_full_worker_and_priority_counts_across_them(fleet, make_agent):
    served = []

    def script(asked):
        served.append(asked.task)
        return Say("done", delay=0.3)

    busy = make_agent(script, max_concurrent_tasks=8)
    for _ in range(30):
        submit(busy, "bulk")
    for handle in (fleet.beat(), fleet.control(), fleet.worker(concurrency=1)):
        handle.wait_ready()
    quiet, urgent = make_agent(script), make_agent(script)
    wait_until(lambda: len(served) > 2, 60)

    with transaction.atomic():
        rows = [submit(quiet, "quiet") for _ in range(3)] + [submit(urgent, "urgent", priority=90) for _ in range(3)]
    before = len(served)
    for row in rows:
        settled(row)

    order = served[before:]
    first = order.index("urgent")
    assert first <= 2
    assert order[first : first + 8] == ["urgent"] * 3 + ["quiet", "bulk", "quiet", "bulk", "quiet"]
