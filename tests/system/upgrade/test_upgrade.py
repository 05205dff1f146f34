"""This version on the data of the release, which was killed with work in flight."""

import pytest

from tests.system.upgrade.office import GLOBAL_SEAL, MODELS, OWN_SEAL, thinking

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]  # the first test installs the release
each_protocol = pytest.mark.parametrize("protocol", MODELS)

# These follow the port, the running turns, or the addresses that are set anew for the dump.
MOVING = {"agent_card", "active_tasks", "seconds", "revision", "updated_at"}


def flattened(value, path=""):
    if not (isinstance(value, dict | list) and value):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        at: leaf for key, part in parts if key not in MOVING for at, leaf in flattened(part, f"{path} {key}").items()
    }


def test_the_api_shows_all_that_the_release_showed(upgraded):
    before, after = flattened(upgraded.scene.answers), flattened(upgraded.answers)
    assert {path: after.get(path, "missing") for path in before} == before
    for path, answer in upgraded.scene.answers.items():
        if isinstance(answer, list):
            assert len(upgraded.answers[path]) == len(answer), path


def test_the_lists_hold_the_old_work(upgraded):
    api, scene = upgraded.api, upgraded.scene
    old = {*scene.finished.values(), *scene.half_done.values(), scene.waiting}
    assert old <= {delegation["id"] for delegation in api.get("/delegations")}
    assert old <= {event["delegation_id"] for event in api.get("/events?limit=1000")}
    assert "groups" in api.get("/admin/attention")


@each_protocol
def test_a_half_done_turn_finishes_with_no_step_repeated(upgraded, office, protocol):
    done = upgraded.api.completed(upgraded.scene.half_done[protocol])

    assert done["result"] == f"I stamped the {protocol} draft."
    assert office.marks(f"{protocol} draft") == []
    assert [asked.step for asked in office.requests(done["task"])] == [1]
    assert (done["usage"]["input_tokens"], done["usage"]["output_tokens"]) == (2000, 200)


@pytest.mark.parametrize(("protocol", "wire"), [("chat", "openai"), ("messages", "anthropic")])
def test_the_thinking_of_a_half_done_turn_goes_back_intact(upgraded, office, protocol, wire):
    task = upgraded.api.completed(upgraded.scene.half_done[protocol])["task"]

    asked = office.requests(task)[-1]
    assert asked.protocol == wire
    assert [message.thinking for message in asked.messages if message.calls] == [thinking(task)]
    assert office.model.refusals == []  # it checks the signature


def test_the_old_price_holds_for_the_steps_on_both_sides_of_the_upgrade(upgraded):
    delegation = upgraded.api.completed(upgraded.scene.half_done["chat"])["id"]

    spent = upgraded.api.get(f"/delegations/{delegation}/spending")
    assert (spent["tokens"], spent["cost"]) == (2200, pytest.approx((2000 * 2 + 200 * 8) / 1e6))


def test_a_waiting_call_runs_once_when_it_is_approved(upgraded, office):
    api = upgraded.api
    [approval] = api.get("/approvals/pending")
    assert office.marks("bill") == []

    api.post(f"/workspaces/{approval['workspace_id']}/approvals/{approval['id']}/decide", decision="approved")

    assert api.completed(upgraded.scene.waiting)["result"] == "I refunded the bill."
    assert len(office.marks("bill")) == 1
    assert [asked.step for asked in office.requests("Refund the bill")] == [1]


@each_protocol
def test_a_follow_up_sees_the_old_conversation(upgraded, office, protocol):
    api, scene, task = upgraded.api, upgraded.scene, f"Stamp the {protocol} reply"

    api.completed(api.send(scene.workspaces[protocol], task, context_id=scene.finished[protocol]))

    assert [(message.role, message.text) for message in office.requests(task)[0].messages] == [
        ("user", f"Stamp the {protocol} letter"),
        ("assistant", ""),
        ("tool", f"stamped the {protocol} letter"),
        ("assistant", f"I stamped the {protocol} letter."),
        ("user", task),
    ]
    assert office.marks(f"{protocol} letter") == []


def test_a_tool_gets_the_secrets_of_its_workspace_and_the_global_ones(upgraded, office):
    upgraded.api.completed(upgraded.api.send(upgraded.scene.workspaces["messages"], "Stamp the deed"))

    assert office.marks("deed") == [["stamped the deed", OWN_SEAL, GLOBAL_SEAL]]


def test_the_schedule_runs_its_prompt(upgraded):
    api, scene = upgraded.api, upgraded.scene

    fire = api.post(f"/workspaces/{scene.workspaces['chat']}/schedules/{scene.schedule}/run")

    assert api.completed(fire["delegation_id"])["result"] == "I stamped the calendar."
