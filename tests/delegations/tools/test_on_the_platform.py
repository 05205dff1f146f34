"""Teams of scripted agents on real workers."""

import pytest
from django.db import connection

from delegations.features import approvals
from delegations.models import Approval, Budget, Delegation, Price, Turn
from molecule_runtime.scripted import Say, call
from tests.harness import wait_until
from tests.harness.agents import endings, reaches, settled, submit
from workspaces.setup import lifecycle

GUARDED = '''
@tool(needs_approval=True)
def deploy(name: str) -> str:
    """Needs a person's leave."""
    note(name)
    return f"deployed {name}"
'''

DRAFTS = """
@tool
def draft() -> str:
    "Makes a file."
    return current_call().add_artifact("plan.txt", "Step one.").name
"""


def calls_then_reports(*calls):
    return lambda asked: Say(calls=calls) if asked.step == 0 else "|".join(asked.results)


def test_fifty_delegations_to_a_one_slot_child_all_reach_the_parent(platform, make_agent, make_workspace, model):
    tasks = [f"task {n}" for n in range(50)]
    parent = make_agent(calls_then_reports(*(call("delegate_task", workspace="child", task=task) for task in tasks)))
    make_workspace("child", parent)
    assert settled(submit(parent)).result.split("|") == tasks
    assert "act" not in model.requests[0].tools
    assert '{"name": "child"}' in model.requests[0].system


def test_a_coordinator_reads_the_file_that_its_member_made(platform, make_agent):
    def lead(asked):
        if asked.step == 0:
            return Say(calls=[call("delegate_task", workspace="writer", task="draft it")])
        if asked.step == 1:
            return Say(calls=[call("read_attachment", file_id=asked.results[0].rpartition("(id ")[2].rstrip(")"))])
        return asked.results[-1]

    parent = make_agent(lead, "lead")
    make_agent([Say(calls=[call("draft")]), "drafted"], "writer", parent, tools=DRAFTS)
    assert settled(submit(parent)).result == "Step one."


def test_a_to_b_to_a_is_refused_and_the_agent_reads_why(platform, make_agent):
    a = make_agent(calls_then_reports(call("delegate_task", workspace="b", task="over to you")), "a")
    make_agent(calls_then_reports(call("delegate_task", workspace="a", task="and back")), "b", a)
    assert settled(submit(a)).result.startswith("Error: That would be a cycle")
    assert Delegation.objects.count() == 2


def test_a_skill_runs_with_its_own_model_prompt_and_tools_on_a_one_slot_workspace(platform, make_agent, model, effects):
    palette = "palette: [{skill: work, model: 'openai:small', prompt_prefix: Be brief., tools: [act]}]"
    agent = make_agent(calls_then_reports(call("skill__work", task="part")), config=palette)
    model.scripts["small"] = calls_then_reports(call("act", name="a"))
    assert (settled(submit(agent)).result, effects.names) == ("did a", ["a"])
    inner = next(asked for asked in model.requests if asked.model == "small")
    assert (inner.task, inner.tools, inner.system[:9]) == ("part", ["act"], "Be brief.")


def test_a_tool_that_needs_approval_runs_only_once_it_is_granted_also_after_a_restart(platform, make_agent, effects):
    script = calls_then_reports(call("deploy", name="yes"), call("deploy", name="no"), call("act", name="free"))
    delegation = reaches(submit(agent := make_agent(script, tools=GUARDED)), "waiting")
    assert effects.names == ["free"]
    lifecycle.restart(agent.id)
    for approval in platform.client.get("/approvals/pending").json():
        decision = "approved" if approval["context"]["arguments"] == {"name": "yes"} else "denied"
        body = {"decision": decision, "decided_by": "admin", "note": "Not on a Friday."}
        platform.client.post(f"/workspaces/{agent.id}/approvals/{approval['id']}/decide", json=body).raise_for_status()
    denial = "Error: deploy needs approval and was not run: it was denied by admin. Not on a Friday."
    assert settled(delegation).result.split("|") == ["deployed yes", denial, "did free"]
    assert (effects.names, endings(delegation)) == (["free", "yes"], ["waiting", "ok"])


def test_a_budget_stops_a_run_between_steps_and_the_next_before_it_starts(platform, make_agent, model, effects):
    agent = make_agent(lambda asked: Say(calls=[call("act", name=str(asked.step))], tokens=(400_000, 0)), "spender")
    Price.objects.create(model="openai:spender", input_per_million=1, output_per_million=1)
    Budget.objects.create(workspace=agent, max_cost=1)
    for _ in range(2):
        delegation = settled(submit(agent))
        assert (delegation.outcome, delegation.error[-16:]) == ("budget_exceeded", "1.2 of 1 in cost")
    assert (len(model.requests), effects.names) == (3, ["0", "1"])


def test_a_dry_run_of_a_coordinator_delegates_nothing(platform, make_agent, make_workspace):
    make_workspace("child", parent := make_agent([Say(calls=[call("delegate_task", workspace="child", task="go")])]))
    delegation = settled(submit(parent, options={"dry_run": True}))
    assert (delegation.outcome, delegation.children.count()) == ("dry_run", 0)
    assert delegation.result.startswith("Would call delegate_task")


def test_work_for_an_external_agent_is_not_handed_over_beyond_its_budget(platform, make_workspace):
    agent = make_workspace(external=True, budget_limit=0)
    platform.client.post("/registry/heartbeat", json={"workspace_id": str(agent.id)}).raise_for_status()
    assert settled(submit(agent)).outcome == "budget_exceeded"
    assert not agent.activity.exists()


@pytest.mark.slow
@pytest.mark.long
def test_a_thousand_waiting_for_approval_use_no_slot_no_runner_and_no_connection(fleet, make_agent):
    agent = make_agent(calls_then_reports(call("request_approval", action="go")), max_concurrent_tasks=4)
    worker = fleet.worker(concurrency=4, MOLECULE_RUNNER_IDLE_S=1, MOLECULE_WARM_RUNTIMES="builtin")
    for _ in range(1000):
        submit(agent)
    wait_until(lambda: Delegation.objects.filter(status="waiting").count() == 1000, timeout=160)
    assert (Approval.objects.pending().count(), Turn.objects.open().count()) == (1000, 0)
    wait_until(lambda: all(process.ppid() == worker.pid for process in worker.descendants()))  # templates alone
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
        )
        assert cursor.fetchone()[0] <= 16  # the two pools, and the lease renewer's own

    approval = Approval.objects.first()
    approvals.decide(approval.id, approved=True, decided_by="admin")
    assert '"approved"' in settled(approval.delegation).result
