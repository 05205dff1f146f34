"""Who may ask what of whom, with the test in the place of a worker."""

import uuid

import pytest

from delegations import ledger, tools
from delegations.executors.operations import perform
from delegations.features import teams
from delegations.ledger import status
from delegations.models import Delegation, Status
from molecule_runtime.kernel.ending import Reason
from tests.harness.turns import ask, claim, end, fresh, offered, start, use
from workspaces.agents import registry
from workspaces.errors import Conflict, NotFound
from workspaces.models import Event
from workspaces.setup import lifecycle

DELEGATING = {"delegate_task", "delegate_task_async", "check_task_status", "list_peers"}


def test_a_waiting_parent_holds_no_slot_and_resumes_when_all_its_children_have_ended(cast):
    boss = start(cast.boss, priority=70, deadline_seconds=100)
    assert "pending" in ask(boss, cast.alice, "a")
    assert "pending" in ask(boss, cast.bob, "b")
    assert end(boss, Reason.WAITING).status == "waiting"
    assert not cast.boss.turns.open().exists()

    alice = end(claim(cast.alice), result="from alice")
    assert (alice.priority, alice.deadline) == (70, boss.delegation.deadline)
    assert fresh(boss).status == "waiting"
    end(claim(cast.bob), Reason.ERROR, detail="the disk is full")

    boss = claim(cast.boss)
    assert ask(boss, cast.alice, "a") == {"value": "from alice"}
    assert "bob is failed (error): the disk is full" in ask(boss, cast.bob, "b")["failure"]


def test_a_stuck_child_is_reported_to_its_parent(cast):
    boss = start(cast.boss)
    ask(boss, cast.bob, "key"), end(boss, Reason.WAITING)
    status.move(claim(cast.bob).delegation.id, Status.STUCK, "no heartbeat for 10m")
    assert "bob is stuck: no heartbeat for 10m" in ask(claim(cast.boss), cast.bob, "key")["failure"]


def test_a_crash_never_creates_a_child_twice_even_if_its_name_has_changed_hands(cast):
    dead = start(cast.boss)
    ask(dead, cast.bob, "key"), end(dead, Reason.CRASHED)
    lifecycle.update(cast.bob.id, name="robert"), lifecycle.update(cast.alice.id, name="bob")
    assert "pending" in ask(claim(cast.boss), cast.bob, "key")
    assert ask(dead, cast.intern)["stop"] == Reason.LEASE_LOST
    assert dead.delegation.children.get().target == cast.bob


def test_a_parent_learns_that_its_only_peer_was_removed(make_workspace):
    member = make_workspace("member", lead := make_workspace("lead"))
    lease = start(lead)
    ask(lease, member, "key"), end(lease, Reason.WAITING)
    lifecycle.delete(member.id)
    assert "its workspace was removed" in ask(claim(lead), member, "key")["failure"]


def test_a_refusal_is_immediate_and_does_not_tell_whether_the_workspace_exists(cast):
    intern = start(cast.intern)
    for wanted in ("bob", str(cast.outsider.id), "nobody"):
        refusal = use(intern, "delegate_task", workspace=wanted, task="work")["failure"]
        assert refusal.startswith(f"There is no workspace {wanted} in your reach.")
        assert refusal.endswith("Your peers are: alice.")
    assert "itself" in ask(intern, cast.intern)["failure"]
    assert "empty" in use(intern, "delegate_task", workspace="boss", task=" ")["failure"]
    assert "task: Missing" in use(intern, "delegate_task", workspace="boss")["failure"]
    assert not intern.delegation.children.exists()


def test_of_several_of_one_name_a_member_is_meant_or_else_the_agent_must_choose(cast, make_workspace):
    junior = make_workspace("bob", cast.alice)
    started = use(start(cast.alice), "delegate_task_async", workspace="BOB ", task="work")["value"]
    assert started["target_id"] == str(junior.id)
    twin = make_workspace("bob", cast.boss)
    boss = start(cast.boss)
    assert str(twin.id) in ask(boss, twin)["failure"]
    assert "pending" in use(boss, "delegate_task", workspace=str(twin.id), task="work")


def test_a_cycle_is_refused_with_an_error_that_the_agent_can_read(cast):
    ask(start(cast.boss), cast.alice)
    ask(claim(cast.alice), cast.bob)
    assert (
        "cycle: this task came by way of that workspace (boss -> alice -> bob)"
        in (ask(claim(cast.bob), cast.boss)["failure"])
    )


def test_repetition_hits_a_limit_shared_by_the_whole_tree(cast, settings):
    settings.MAX_TREE_DELEGATIONS = 3
    boss = start(cast.boss)
    ask(boss, cast.alice, "first")
    alice = claim(cast.alice)
    assert ["pending" in ask(alice, cast.intern) for _ in range(3)] == [True, True, False]
    assert "limit that they share" in ask(boss, cast.bob)["failure"]
    assert "pending" in ask(boss, cast.alice, "first")


def test_excess_depth_is_refused(cast, settings):
    settings.MAX_DELEGATION_DEPTH = 1
    ask(start(cast.boss), cast.alice)
    assert "at most 1 deep" in ask(claim(cast.alice), cast.intern)["failure"]


def test_a_task_given_without_waiting_can_be_checked_and_waited_for(cast):
    boss = start(cast.boss)
    child = use(boss, "delegate_task_async", workspace="bob", task="work")["value"]["delegation_id"]
    assert [row["status"] for row in use(boss, "check_task_status")["value"]] == ["queued"]
    assert "pending" in use(boss, "check_task_status", delegation_id=child, wait=True)
    end(boss, Reason.WAITING)
    assert "no delegation" in use(start(cast.alice), "check_task_status", delegation_id=child)["failure"]
    end(claim(cast.bob), result="done")
    assert use(claim(cast.boss), "check_task_status", delegation_id=child, wait=True)["value"]["result"] == "done"


def test_outside_a_turn_the_caller_gets_an_id_and_with_the_same_key_the_answer(cast):
    def call():
        return tools.call(tools.Caller(cast.alice.id, key="key"), "delegate_task", {"workspace": "bob", "task": "work"})

    assert call()["delegation_id"] == str(end(claim(cast.bob), result="done").id)
    assert call() == "done"


def test_only_the_workspace_that_works_on_a_delegation_can_name_it_as_parent(cast):
    given = ledger.submit(cast.alice.id, "work")[0]
    assert teams.delegate(cast.alice.id, cast.bob.id, "part", parent_id=given.id)[0].root_id == given.id
    with pytest.raises(NotFound, match="parent_id"):
        teams.delegate(cast.boss.id, cast.bob.id, "part", parent_id=given.id)


def test_a_dry_run_has_no_effect_through_the_platform_either(cast):
    dry = start(cast.boss, options={"dry_run": True})
    assert "dry run" in use(dry, "send_message_to_user", message="hello")["failure"]
    with pytest.raises(Conflict, match="dry run"):
        teams.delegate(cast.boss.id, cast.bob.id, "part", parent_id=dry.delegation.id)


def test_a_message_to_the_user_is_sent_once_however_often_the_call_is_repeated(workspace):
    lease = start(workspace)
    use(lease, "send_message_to_user", "key", message="hi"), use(lease, "send_message_to_user", "key", message="hi")
    assert Event.objects.get(name="AGENT_MESSAGE", delegation_id=lease.delegation.id).payload["message"] == "hi"


def test_a_workspace_with_nobody_to_talk_to_has_no_delegation_tools(cast, django_assert_max_num_queries):
    assert offered(start(cast.bob)) >= DELEGATING
    alone = start(cast.outsider)
    assert not offered(alone) & DELEGATING
    assert "not among the tools" in use(alone, "list_peers")["failure"]
    with django_assert_max_num_queries(1):
        offered(alone)


def test_a_coordinator_loses_its_own_tools_and_sees_its_members_unless_switched_off(cast, make_workspace, api):
    remote = make_workspace("scout", cast.boss, external=True, role="Finds things")
    registry.update_card(remote.id, card={"skills": [{"name": "search", "description": "The\nweb"}, 7, "maps"]})
    boss = start(cast.boss)
    offer = perform(boss, "offer", {})
    assert not offer["own_tools"]
    assert '- {"name": "scout", "role": "Finds things", "skills": ["search: The web", "maps"]}' in offer["briefing"]
    assert "intern" not in offer["briefing"]
    assert [peer["relation"] for peer in use(start(cast.alice), "list_peers")["value"]] == [
        *("parent", "sibling", "member", "sibling")
    ]

    api.patch(f"/workspaces/{cast.boss.id}", {"coordinator": False})
    offer = perform(boss, "offer", {})
    assert (offer["own_tools"], offer["briefing"]) == (True, "")


PALETTE = "palette: [{skill: work}, {skill: missing}, {agent: Dr. Who, tools: [list_peers], prompt_prefix: Be brief.}]"


def test_a_skill_runs_on_its_own_workspace_but_not_within_itself(make_agent):
    agent = make_agent([], config=PALETTE)
    assert "missing, which is not one of the skills" in agent.warnings[0]
    lease = start(agent)
    assert "pending" in use(lease, "skill__work", task="part")
    end(lease, Reason.WAITING)
    inner = claim(agent)
    assert inner.delegation.options == {"focus": {"skill": "work"}}
    assert "skill__work" not in offered(inner)
    with pytest.raises(Conflict, match="cycle"):
        teams.delegate(agent.id, agent.id, "again", parent_id=inner.delegation.id, options=inner.delegation.options)


def test_the_platform_refuses_a_coordinator_its_skills_and_a_child_what_is_outside_its_subset(
    make_agent, make_workspace
):
    doctor = make_workspace("Dr. Who", lead := make_agent([], config=PALETTE))
    lease = start(lead)
    assert "not among the tools" in use(lease, "skill__work", task="part")["failure"]
    assert "pending" in use(lease, "agent__Dr__Who", task="part")
    child = claim(doctor)
    assert offered(child) == {"list_peers"}
    assert "not among the tools" in use(child, "send_message_to_user", message="hello")["failure"]


def test_both_forms_of_the_delegate_route(cast, api_as):
    alice, body = api_as(cast.alice), {"task": "work", "idempotency_key": "k"}
    first = alice.post(f"/workspaces/{cast.alice.id}/delegate", {**body, "target_id": cast.bob.id})
    assert (first.status_code, first.json()["status"]) == (202, "delegated")
    again = alice.post(f"/workspaces/{cast.bob.id}/delegate", body)
    assert (again.status_code, again.json()) == (200, first.json() | {"status": "queued", "idempotent_hit": True})
    assert Delegation.objects.get().source == cast.alice

    for path, target, refusal in [
        (cast.alice, None, 400),
        (cast.bob, cast.boss.id, 403),
        (cast.alice, cast.outsider.id, 403),
        (cast.outsider, None, 403),
    ]:
        assert alice.post(f"/workspaces/{path.id}/delegate", {**body, "target_id": target}).status_code == refusal


def test_a_recorded_delegation_is_never_sent_and_is_ended_by_its_caller_alone(cast, api_as):
    alice, path, recorded = api_as(cast.alice), f"/workspaces/{cast.alice.id}/delegations", uuid.uuid4()
    for _ in range(2):
        body = {"target_id": cast.bob.id, "task": "work", "delegation_id": recorded}
        assert alice.post(f"{path}/record", body).status_code == 202
    assert claim(cast.bob) is None
    done = {"status": "completed", "response_preview": "é" * 400}
    assert api_as(cast.bob).post(f"/workspaces/{cast.bob.id}/delegations/{recorded}/update", done).status_code == 403
    assert [alice.post(f"{path}/{recorded}/update", done).status_code for _ in range(2)] == [200, 200]
    assert alice.post(f"{path}/{recorded}/update", {"status": "failed"}).status_code == 409
    [row] = alice.get(path).json()
    assert (row["type"], row["status"], len(row["response_preview"])) == ("delegation", "completed", 300)

    real = teams.delegate(cast.alice.id, cast.bob.id, "work")[0]
    assert alice.post(f"{path}/{real.id}/update", done).status_code == 403


def test_nothing_is_readable_outside_what_the_tree_allows_also_after_a_move(cast, api_as):
    lease = start(cast.alice)
    ask(lease, cast.bob, "key"), end(lease, Reason.WAITING)
    bob = claim(cast.bob)
    use(bob, "request_approval", action="a private matter")
    child, approval = end(bob, result="a private answer"), cast.bob.approvals.get()
    of_the_child = [f"/delegations/{child.id}{rest}" for rest in ("", "/events", "/questions")]
    of_bob = [f"/workspaces/{cast.bob.id}/{rest}" for rest in ("approvals", f"approvals/{approval.id}", "delegations")]
    clients = {name: api_as(workspace) for name, workspace in vars(cast).items()}

    def readers(paths):
        return {name for name, client in clients.items() for path in paths if client.get(path).status_code == 200}

    assert (readers(of_the_child), readers(of_bob)) == ({"alice", "bob"}, {"bob"})
    lifecycle.update(cast.bob.id, parent_id=cast.outsider.id)
    assert (readers(of_the_child), readers(of_bob)) == ({"bob"}, {"bob"})
    for name in ("alice", "boss", "outsider"):
        own = f"/workspaces/{getattr(cast, name).id}"
        assert not any(
            "private" in clients[name].get(p).text for p in ("/delegations", "/events", f"{own}/delegations")
        )
    assert clients["alice"].post(f"/delegations/{child.id}/retry").status_code == 404
    assert "out of your reach" in ask(claim(cast.alice), cast.bob, "key")["failure"]


def test_a_file_that_one_member_made_can_be_passed_on_to_another(cast):
    boss = start(cast.boss)
    ask(boss, cast.alice, "a")
    alice = claim(cast.alice)
    made = perform(alice, "add_artifact", {"name": "plan.txt", "content": "aGk=", "media_type": "", "key": "k"})
    end(alice, result="drafted")
    assert ask(boss, cast.alice, "a") == {"value": f"drafted\n\nFiles that it made: plan.txt (id {made['id']})"}

    assert "pending" in use(boss, "delegate_task", workspace="bob", task="check it", files=[made["id"]])
    assert perform(claim(cast.bob), "read_file", {"file_id": made["id"]}) == "aGk="
    refused = use(start(cast.intern), "delegate_task", workspace="alice", task="read it", files=[made["id"]])
    assert "There is no file" in refused["failure"]
