import uuid

import pytest

from delegations.executors.operations import perform
from delegations.features.store import items
from delegations.models import Entry, StoreItem
from molecule_runtime.kernel import Failure, Reason, Stop
from molecule_runtime.kernel.transcript import Head, State
from tests.delegations.doors.test_standalone import copy, work  # noqa: F401
from tests.harness.cast import create_workspace
from tests.harness.turns import claim, end, start
from workspaces.setup import lifecycle


def saving(position, key, value, **more):
    write = {"id": str(uuid.uuid4()), "namespace": ["n"], "key": key, "value": value, **more}
    return {"entry": State(data={}).model_dump(), "head": Head(entries=position + 1).model_dump(), "write": write}


def put(lease, key, value, **more):
    perform(
        lease, "save", args := saving(Entry.objects.filter(delegation=lease.delegation).count(), key, value, **more)
    )
    return args


def keys(lease, **search):
    return [item["key"] for item in perform(lease, "search_store", {"search": {"namespace": [], **search}})]


def test_a_turn_that_has_lost_its_work_writes_nothing(workspace):
    zombie = start(workspace)
    put(zombie, "early", {})
    end(zombie, Reason.CHECKPOINT)
    successor = claim(workspace)

    with pytest.raises(Stop):
        put(zombie, "late", {})
    assert keys(successor) == ["early"]


def test_a_write_and_its_entry_are_stored_together_once_or_not_at_all(workspace, monkeypatch):
    monkeypatch.setattr(items, "MOST_ITEMS", 1)
    lease = start(workspace)
    perform(lease, "save", put(lease, "a", {"n": 1}))

    for key, value, cause in (
        ("b", {}, "is full"),
        ("k" * 2000, {}, "2,000 bytes"),
        ("a", {"t": "x" * 2**20}, "1 MiB"),
    ):
        with pytest.raises(Failure, match=cause):
            put(lease, key, value)
    put(lease, "a", {"n": "\0"})
    assert (keys(lease, filter={"n": "\0"}), Entry.objects.count()) == (["a"], 2)


def test_a_write_replaces_only_an_item_that_the_earlier_write_created(workspace):
    lease = start(workspace)
    created, updated = (put(lease, "first", {})["write"]["id"] for _ in range(2))

    put(lease, "second", {}, replaces=updated)
    put(lease, "third", {}, replaces=updated)
    assert keys(lease) == ["first", "second", "third"]
    put(lease, "fourth", {}, replaces=created)
    assert keys(lease) == ["second", "third", "fourth"]


def test_an_item_expires_and_a_read_prolongs_it(workspace):
    lease = start(workspace)
    put(lease, "kept", {}, ttl_seconds=600)
    put(lease, "gone", {}, ttl_seconds=0)
    expiry = StoreItem.objects.filter(key="kept").values_list("expires_at", flat=True)
    before = expiry.get()

    assert (keys(lease), expiry.get()) == (["kept"], before)
    assert (keys(lease, refresh=True), expiry.get() > before) == (["kept"], True)
    put(lease, "kept", None)
    assert not StoreItem.objects.exists()


def test_a_filter_compares_dates_and_refuses_an_unknown_operator(workspace):
    lease = start(workspace)
    for key, value in {"old": {"on": "2025-01-01"}, "new": {"on": "2026-01-01"}, "none": {}}.items():
        put(lease, key, value)

    assert keys(lease, filter={"on": {"$gt": "2025-06-01"}}) == ["new"]
    with pytest.raises(Failure, match=r"no operator \$in"):
        keys(lease, filter={"on": {"$in": []}})


def test_a_store_is_its_workspaces_alone_and_is_purged_with_it(workspace):
    put(start(workspace), "mine", {})
    assert keys(start(create_workspace("other"))) == []

    lifecycle.delete(workspace.id, purge=True)
    assert not StoreItem.objects.exists()


def test_molecule_runtime_has_the_store_too(copy, work):  # noqa: F811
    def ask(op, **args):
        return copy.on(work, "operations", op=op, args=args)

    assert ask("save", **saving(0, "a", {"n": 1}, vectors=[[3, 4]])).json() == {"value": None}
    [item] = ask("search_store", search={"namespace": ["n"], "vector": [1, 0]}).json()["value"]
    assert (item["value"], item["score"]) == ({"n": 1}, pytest.approx(0.6))
    assert ask("list_store", listing={}).json() == {"value": [["n"]]}
    assert ask("search_store", search={"namespace": "n"}).status_code == 400
