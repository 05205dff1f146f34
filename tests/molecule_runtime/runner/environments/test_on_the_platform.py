"""Environments on real workers, and in `molecule-runtime`."""

import ast
import sys

import pytest

from delegations import ledger
from tests.delegations.executors.external.kit import external
from tests.harness import alive, wait_until
from tests.harness.agents import endings, reaches, settled, submit
from tests.harness.cast import create_workspace
from tests.harness.commands import Shell
from tests.harness.folders import skill, write
from tests.harness.packages import source_package
from workspaces.models import Event

pytestmark = pytest.mark.slow
FRUIT = "load('fruit').VERSION"


def test_work_goes_on_by_itself_when_the_requirements_are_mended(platform, index, agent):
    folder = agent(f"-i {index.url}\nfruit==3")
    workspace = create_workspace("shop", config_path=str(folder))
    delegation = reaches(submit(workspace, FRUIT), "stuck")
    assert "there is no version of fruit==3" in delegation.error

    write(folder, {"requirements.txt": f"-i {index.url}\nfruit==1"})
    assert reaches(delegation, "completed").result == "1"
    assert (endings(delegation), delegation.fruitless_turns) == (["mendable", "ok"], 0)
    notes = Event.objects.filter(delegation_id=delegation.id, name="DELEGATION_NOTE", reason="packages")
    assert any("Installed 1 package" in note.payload["why"] for note in notes)


def test_molecule_runtime_runs_in_the_agents_environment_and_hides_its_token(platform, db, index, agent, tmp_path):
    shell = Shell(tmp_path, program=(sys.executable, "-m", "molecule_runtime.standalone"))
    workspace = external("remote", url="remote://none")
    shell.env |= {"WORKSPACE_ID": str(workspace.id), "PLATFORM_URL": platform.url, "PIP_INDEX_URL": index.url}
    shell.env["PIP_CONFIG_FILE"] = "/dev/null"
    folder = agent("fruit==1", skill("shop", "import fruit\n@tool\ndef buy():\n    'Buys.'"))
    try:
        process = shell.start("--config-path", folder)
        wait_until(lambda: "is ready" in process.log or not process.running, 120)
        assert settled(submit(workspace, FRUIT)).result == "1", process.log
        token = folder / ".auth_token"
        assert token.read_text() not in settled(submit(workspace, f"sh(\"cat '{token}'\")")).result
        assert "evaluates" in settled(submit(workspace, f"sh(\"cat '{folder}/config.yaml'\")")).result
    finally:
        shell.close()


def test_a_build_ends_with_its_turn_or_its_worker_and_another_worker_does_it_again(fleet, index, agent, tmp_path):
    fleet.env |= {"UV_DEFAULT_INDEX": index.url, "MOLECULE_CACHE_DIR": tmp_path / "cache", "MOLECULE_LEASE_S": 2}
    first, _, _ = fleet.worker(), fleet.control(), fleet.beat()
    folder = agent("fruit")
    workspace = create_workspace("shop", config_path=str(folder))
    index.open.clear()

    def uv_of(worker):
        return wait_until(lambda: index.asked and [p for p in worker.descendants() if p.name() == "uv"], 60)[0]

    cancelled = submit(workspace, FRUIT)
    uv = uv_of(first)
    ledger.cancel(cancelled.id)
    wait_until(lambda: not alive(uv) and endings(cancelled) == ["cancelled"])

    index.asked.clear()
    delegation = submit(workspace, FRUIT)
    uv = uv_of(first)
    first.kill()
    wait_until(lambda: not alive(uv))

    index.asked.clear()
    second = fleet.worker()
    uv_of(second)
    index.open.set()
    assert settled(delegation).result == "2"
    assert endings(delegation) == ["lease_lost", "ok"]
    assert len(list(tmp_path.glob("cache/environments/*/venv-*"))) == 1


def test_a_source_package_reaches_neither_the_platform_nor_other_environments(index, agent, tmp_path):
    (home := tmp_path / "stack").mkdir()
    shell = Shell(home)
    try:
        up = shell.up(home / "data", UV_DEFAULT_INDEX=index.url, ADMIN_TOKEN="the-admin-token-" + "0" * 32)

        def answer(folder, task):
            workspace = up.client.post("/workspaces", json={"name": folder.name, "config_path": str(folder)}).json()
            sent = up.client.post("/delegations", json={"target_id": workspace["id"], "task": task}).json()
            row = up.client.get(f"/delegations/{sent['id']}?wait=60").json()
            return row["result"] or row["error"]

        neighbour = answer(agent("fruit"), "load('fruit').__file__")
        setup = f"""
            def reach(path, mode):
                try:
                    with open(path, mode) as file:
                        return bool(file.write("#") if mode == "a" else file.read())
                except OSError:
                    return False
            found = [reach({str(up.folder.keys)!r}, "r"), reach({neighbour!r}, "a"), reach("module.py", "r")]
            found += [name for name in os.environ if name.startswith(("MOLECULE", "ADMIN", "DATABASE", "REDIS"))]
        """
        folder = agent("./nosy")
        source_package(folder / "nosy", "nosy", setup)
        assert ast.literal_eval(answer(folder, "load('nosy').FOUND")) == [False, False, True]

        refused = answer(agent(f"-r {up.folder.keys}"), "1")
        assert "could not be installed" in refused
        assert up.folder.running().settings["MOLECULE_SECRET_KEY"] not in refused + up.log
    finally:
        shell.close()
