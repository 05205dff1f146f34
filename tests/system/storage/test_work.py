import pytest
from django.core.files.storage import default_storage

from delegations.models import Delegation
from molecule_runtime.scripted import Say, call
from tests.harness import wait_until
from tests.harness.agents import endings, reaches, settled, submit, uses
from workspaces.infrastructure.storage import health

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]

TOOLS = """
@tool
def write(name: str) -> str:
    "Writes a file, once the test lets it."
    _hold(name)
    with open(name, "w") as file:
        file.write(f"bytes of {name}")
    return "written"

@tool
def look() -> str:
    "Says what it finds."
    note("looked", files={name: open(name).read() for name in os.listdir()}, env=dict(os.environ), at=os.getcwd())
    return "looked"
"""
LOOK = Say(calls=[call("look")])


def machine(tmp_path_factory):
    """The folders of a worker that shares none."""
    names = ("MOLECULE_DATA_DIR", "MOLECULE_CACHE_DIR", "TMPDIR", "HOME")
    return {name: tmp_path_factory.mktemp("machine") for name in names}


@pytest.mark.long
def test_a_worker_that_shares_no_folder_resumes_a_killed_turn_with_its_files(
    use_s3, fleet, make_agent, effects, tmp_path_factory
):
    env = use_s3() | {"MOLECULE_LEASE_S": 3}
    fleet.env |= env
    one, other = machine(tmp_path_factory), machine(tmp_path_factory)
    first = fleet.worker(**one)
    fleet.control(), fleet.beat()
    effects.release("notes")
    work = submit(make_agent([uses("write", "notes"), uses("hold_again", "across"), LOOK, "done"], tools=TOOLS))
    effects.wait_for("across")
    first.kill()
    effects.release("across")
    fleet.worker(**other)

    assert (settled(work, 90).result, effects.names.count("notes")) == ("done", 1)
    looked = effects.wait_for("looked")
    assert looked["files"] == {"notes": "bytes of notes"}
    assert not looked["at"].startswith(tuple(f"{folder}/" for folder in one.values()))
    assert [name for name in looked["env"] if name.startswith("AWS_")] == []
    assert [default_storage.open(name).read() for name in default_storage.names()] == [b"bytes of notes"]


def test_a_turn_keeps_its_work_through_a_short_outage_and_a_long_one(use_s3, seaweed, fleet, make_agent, effects):
    fleet.env |= use_s3() | {"MOLECULE_STORAGE_PATIENCE_S": 5, "MOLECULE_MIN_FREE_DISK_MB": 0}
    fleet.worker(), fleet.control(), fleet.beat()
    web = fleet.web().client
    work = submit(make_agent([uses("write", "short"), uses("write", "long"), LOOK, "done"], tools=TOOLS))

    effects.wait_for("short")
    with seaweed.unreachable():
        effects.release("short")
        wait_until(health.faults)
    effects.wait_for("long")
    assert Delegation.objects.get(pk=work.id).turns == 1

    with seaweed.unreachable():
        effects.release("long")
        wait_until(lambda: endings(work)[0], 60)
        assert (endings(work)[0], reaches(work, "queued", "in_progress").fruitless_turns) == ("unavailable", 0)
        assert "storage" in web.get("/health").json()["failing"]
        assert "does not answer" in web.get("/admin/attention").text
    assert settled(work, 90).result == "done"
    assert effects.names == ["short", "long", "looked"]
    assert effects.wait_for("looked")["files"]["short"] == "bytes of short"
