"""Environments on real workers, and in `molecule-runtime`."""

import sys

import pytest

from delegations import ledger
from molecule.stack.folder import DataFolder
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


def test_a_source_package_reaches_neither_the_platform_nor_other_environments(platform, index, agent, servers):
    def answer(folder, task):
        delegation = settled(submit(create_workspace(folder.name, config_path=str(folder)), task))
        return delegation.result or delegation.error

    (keys := DataFolder(servers.folder).keys).write_text("ADMIN_TOKEN=the-platforms-key")
    neighbour = answer(agent(f"-i {index.url}\nfruit"), "load('fruit').__file__")
    setup = f"""
        def reach(path, mode="rb"):
            try:
                with open(path, mode) as file:
                    return bool(file.write("#") if mode == "a" else file.read())
            except OSError:
                return False
        found = [reach("module.py"), reach({str(keys)!r}), reach("/proc/{platform.worker.pid}/environ")]
        found += [reach({neighbour!r}, "a")]
        found += [name for name in os.environ if name.startswith(("MOLECULE", "ADMIN", "DATABASE", "REDIS"))]
    """
    folder = agent("./nosy")
    source_package(folder / "nosy", "nosy", setup)
    assert answer(folder, "load('nosy').FOUND") == "[True, False, False, False]"

    refused = answer(agent(f"-r {keys}"), "1")
    assert "There is no such file" in refused or "Permission denied" in refused
    assert "the-platforms-key" not in refused + platform.worker.log
    keys.unlink()
