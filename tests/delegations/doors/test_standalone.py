"""What the platform does for `molecule-runtime`, with the process played by the test."""

import base64

import pytest

from delegations import ledger
from molecule_runtime.kernel.transcript import Head, Input
from tests.delegations.executors.external.kit import beat, drain, now, polling
from tests.harness.agents import endings, submit
from workspaces.state import status


class Copy:
    def __init__(self, api, workspace, name):
        self.api, self.workspace, self.name = api, workspace, name
        assert self.runtime("attach").status_code == 200

    def runtime(self, route, **body):
        return self.api.post(f"/workspaces/{self.workspace.id}/runtime/{route}", {"instance": self.name, **body})

    def news(self, *running):
        turns = [dict(zip(("delegation_id", "turn", "stopping"), turn, strict=False)) for turn in running]
        return [(n["turn"], n["stop"] and n["stop"]["reason"]) for n in self.runtime("turns", running=turns).json()]

    def on(self, delegation, route, turn=1, **body):
        return self.api.post(f"/delegations/{delegation.id}/{route}", {"instance": self.name, "turn": turn, **body})

    def save(self, delegation, position, turn=1):
        args = {"entry": Input(text="work").model_dump(), "head": Head(entries=position + 1).model_dump()}
        return self.on(delegation, "operations", turn, op="save", args=args).json()


@pytest.fixture
def copy(api_as):
    workspace = polling()
    return Copy(api_as(workspace), workspace, "first")


@pytest.fixture
def work(copy):
    delegation = submit(copy.workspace)
    drain(copy.workspace)
    assert copy.news() == [(1, None)]
    assert copy.on(delegation, "assignment").json()["assignment"]["request"]["task"] == "work"
    return delegation


def test_a_second_copy_fences_out_the_first_and_goes_on_from_its_steps(copy, work):
    assert copy.save(work, 0) == copy.save(work, 0) == {"value": None}
    second = Copy(copy.api, copy.workspace, "second")
    drain(copy.workspace)

    assert copy.save(work, 1)["stop"] == "lease_lost"
    assert copy.on(work, "ending", reason="ok", result="stale").status_code == 409
    assert copy.on(work, "assignment", turn=2).status_code == 409
    assert "taken over: second" in copy.runtime("turns").json()["error"]
    assert copy.runtime("detach").status_code == 409

    assert second.news() == [(2, None)]
    assert len(second.on(work, "assignment", turn=2).json()["assignment"]["entries"]) == 1
    assert second.on(work, "ending", turn=2, reason="ok", result="fresh").status_code == 200
    assert (now(work).result, endings(work)) == ("fresh", ["lease_lost", "ok"])


def test_attaching_twice_ends_nothing(copy, work):
    copy.runtime("attach")
    assert now(work).status == "in_progress"


def test_each_reason_to_stop_is_told_once(copy, work):
    assert copy.news((work.id, 1)) == []
    status.pause(copy.workspace.id)
    assert copy.news((work.id, 1)) == [(1, "paused")]
    assert copy.news((work.id, 1, "paused")) == []
    ledger.cancel(work.id)
    assert copy.news((work.id, 1, "paused")) == [(1, "cancelled")]


def test_leaving_takes_back_what_was_not_begun(copy):
    delegation = submit(copy.workspace)
    drain(copy.workspace)
    copy.runtime("detach")
    assert (now(copy.workspace).status, now(delegation).status, delegation.fruitless_turns) == ("offline", "queued", 0)


def test_bad_operations_are_refused_by_name(copy, work):
    assert "no operation" in copy.on(work, "operations", op="nothing").json()["failure"]
    for op, args, cause in [("output", {"text": 7}, "text"), ("save", {"entry": {}, "head": {}}, "kind")]:
        answer = copy.on(work, "operations", op=op, args=args)
        assert (answer.status_code, cause in answer.json()["error"]) == (400, True)


def test_an_artifact_may_be_larger_than_a_request(copy, work):
    args = {"name": "a.bin", "content": base64.b64encode(bytes(2**20)).decode(), "media_type": "x/y", "key": "k"}
    assert copy.on(work, "operations", op="add_artifact", args=args).json()["value"]["size"] == 2**20


def test_a_dry_run_reaches_an_agent_that_can_hold_its_tools_back(copy):
    beat(copy.workspace, capabilities={"dry_run": True})
    delegation = submit(copy.workspace, options={"dry_run": True})
    drain(copy.workspace)
    assert copy.on(delegation, "assignment").json()["assignment"]["request"]["dry_run"]
