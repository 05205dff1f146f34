import json
from datetime import datetime

import pytest

from delegations.ledger import status
from delegations.ledger.turns.lease import Lease
from delegations.models import Outcome
from molecule_runtime.scripted import Gate, Say, call
from tests.harness.agents import submit


def test_work_is_accepted_once_for_each_key(api, workspace):
    body = {"target_id": workspace.id, "task": " keep\x00 it ", "idempotency_key": "key", "deadline_seconds": 60}
    first, again = api.post("/delegations", body), api.post("/delegations", body)

    assert (first.status_code, again.status_code) == (202, 200)
    assert first.json() == again.json() == api.get(f"/delegations/{first.json()['id']}").json()
    expected = {"status": "queued", "task": " keep\ufffd it ", "outcome": None, "result": None, "turns": 0}
    assert first.json().items() >= expected.items()
    deadline, created = (datetime.fromisoformat(first.json()[name]) for name in ("deadline", "created_at"))
    assert (deadline - created).total_seconds() == 60


@pytest.mark.parametrize("other", [{"task": "another"}, {"context_id": "chat"}, {"dry_run": True}])
def test_a_key_that_comes_again_with_other_work_is_answered_with_a_warning(api, workspace, other):
    body = {"target_id": workspace.id, "task": "work", "idempotency_key": "key"}
    first, again = api.post("/delegations", body).json(), api.post("/delegations", body | other)

    assert (again.status_code, again.json()["id"], first["warning"]) == (200, first["id"], None)
    assert "was not taken" in again.json()["warning"]


def test_a_full_queue_is_a_429(api, workspace, settings):
    settings.MAX_QUEUED = 1
    submit(workspace)
    assert api.post("/delegations", {"target_id": workspace.id, "task": "more"}).status_code == 429


def test_the_list_is_newest_first_filtered_and_paged(api, cast):
    parent = submit(cast.boss)
    children = [str(submit(cast.alice, parent_id=parent.id).id) for _ in range(3)]
    page = api.get(f"/delegations?parent_id={parent.id}&limit=2")
    rest = api.get(page["Link"][1:].split(">")[0])

    assert [row["id"] for row in page.json() + rest.json()] == children[::-1]
    assert [row["id"] for row in api.get(f"/delegations?target_id={cast.boss.id}").json()] == [str(parent.id)]
    assert api.get("/delegations?status=stuck").json() == []


@pytest.mark.parametrize("action", ["cancel", "checkpoint"])
def test_an_action_that_the_status_does_not_allow_is_a_409(api, workspace, action):
    failed = submit(workspace)
    assert api.post(f"/delegations/{failed.id}/retry").status_code == 409
    status.move(failed.id, Outcome.ERROR, "broke")
    refused = api.post(f"/delegations/{failed.id}/{action}")
    assert refused.status_code == 409
    assert "failed" in refused.json()["error"]
    assert api.post(f"/delegations/{failed.id}/retry").json()["retry_of"] == str(failed.id)


def test_the_source_may_cancel_but_sees_no_steps_and_the_target_the_reverse(api_as, cast):
    delegation = submit(cast.alice, source_id=cast.boss.id)
    Lease.claim(cast.alice.id, "test").record("DELEGATION_OUTPUT", text="private thoughts")
    path = f"/delegations/{delegation.id}"

    assert "private thoughts" in api_as(cast.alice).get(f"{path}/events").text
    assert "private thoughts" not in api_as(cast.boss).get(f"{path}/events").text
    assert api_as(cast.bob).get(path).status_code == 404
    assert api_as(cast.alice).post(f"{path}/cancel").status_code == 403
    assert api_as(cast.boss).post(f"{path}/cancel").json()["status"] == "cancelled"


def test_the_overview_lists_and_counts_by_status(api, workspace):
    queued, failed = submit(workspace, "é" * 5000), submit(workspace)
    status.move(failed.id, Outcome.ERROR, "broke")

    overview = api.get("/admin/delegations").json()
    assert (overview["count"], overview["status"], overview["limit"]) == (1, "in_flight", 100)
    assert overview["delegations"][0]["delegation_id"] == str(queued.id)
    assert len(overview["delegations"][0]["task_preview"].encode()) <= 4096
    assert api.get("/admin/delegations?status=failed").json()["delegations"][0]["error_detail"] == "broke"
    assert api.get("/admin/delegations/stats").json().items() >= {"queued": 1, "failed": 1, "stuck": 0}.items()
    assert api.get("/admin/delegations?limit=0").status_code == 400


def test_events_are_followed_live_and_from_where_a_reader_left_off(platform, make_agent):
    gate = Gate()
    delegation = submit(make_agent([Say(calls=[call("act", name="a")]), Say("the answer", gate=gate)]))
    path = f"/delegations/{delegation.id}"

    def follow(**headers):
        with platform.client.stream("GET", f"{path}/events", headers={"Accept": "text/event-stream", **headers}) as sse:
            yield from (json.loads(line[5:]) for line in sse.iter_lines() if line.startswith("data:"))

    result = next(event for event in follow() if event["payload"].get("kind") == "result")
    assert result["payload"]["preview"] == "did a"
    assert platform.client.get(f"{path}?wait=0.05").json()["status"] == "in_progress"
    gate.open()
    assert platform.client.get(f"{path}?wait=30").json()["result"] == "the answer"

    rest = list(follow(**{"Last-Event-ID": str(result["id"])}))
    assert "".join(event["payload"].get("text", "") for event in rest) == "the answer"
    assert [event["event"] for event in rest[-2:]] == ["DELEGATION_STEP", "DELEGATION_COMPLETE"]
    assert rest[0]["id"] > result["id"]
