from delegations.executors import operations
from tests.harness.turns import claim


def test_what_turns_warn_of_is_on_the_work_once(api, workspace):
    sent = api.post("/delegations", {"target_id": workspace.id, "task": "work"}).json()
    lease = claim(workspace)
    for name, why in (("warning", "One."), ("back_off", "Not this."), ("warning", "Two."), ("warning", "One.")):
        operations.event(lease, name, {"why": why})

    [listed] = api.get("/delegations").json()
    assert listed["warning"] == api.get(f"/delegations/{sent['id']}").json()["warning"] == "One. Two."
