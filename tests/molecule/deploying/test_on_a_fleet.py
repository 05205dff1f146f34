"""`molecule deploy` on real processes, none of which shares a cache with another."""

import json
import os
import shutil

import pytest

from delegations.features import approvals, retrying
from delegations.models import Approval
from molecule_runtime.scripted import Gate, Say, call
from tests.harness import wait_until
from tests.harness.agents import TOOLS, reaches, settled, submit, uses
from tests.harness.folders import LINES, write
from tests.harness.packages import Index
from workspaces.models import Check, Deploy, Workspace

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300)]

WHICH = '''
from pathlib import Path

@tool
def which(name: str) -> str:
    """Notes a file that lies beside the skill."""
    folder = Path(__file__).parents[3]
    note((folder / "which.txt").read_text() + os.environ["MARK"], files=sorted(os.listdir(folder)))
    return "noted"

@tool(needs_approval=GUARDED)
def risky(name: str) -> str:
    """Has an effect."""
    note(name)
    return "done"
'''


@pytest.mark.long
def test_a_folder_that_is_one_skill_is_deployed_and_its_program_runs_on_another_machine(start, shell, model):
    config = "model: openai:m\nsandbox: {enabled: true}\nruntime_config: {skills_on_demand: true}"
    folder = write(write(shell.home, LINES) / "skills/lines", {"config.yaml": config})
    write(shell.home, {"secrets": "\n".join(f"{name}={value}" for name, value in model.env.items())})
    count = call("run_code", language="shell", code="seq 3 > a; python .skills/lines/scripts/count.py a")
    read = call("load_skill", name="lines", file="references/unit.txt")
    gate = Gate()
    model.scripts["m"] = [Say(calls=[call("load_skill", name="lines")]), Say(calls=[count, read], gate=gate), "done"]
    worker = start()
    done = shell.run("deploy", folder, "--env-file", "secrets")
    assert done.returncode == 0, done.stderr
    shutil.rmtree(folder)
    work = submit(Workspace.objects.get())
    wait_until(lambda: gate.arrived, 60)

    worker.kill()
    start()
    gate.open()

    assert settled(work, 90).result == "done"
    assert model.requests[-1].results[1:] == ["3 lines\n", "lines"]


def script(source):
    return {"skills/s/SKILL.md": "Work.", "skills/s/scripts/s.py": f"{source}\nfrom molecule_runtime import tool"}


@pytest.fixture
def start(fleet, shell, tmp_path_factory):
    """Starts a worker. The first call starts the rest of the platform too."""

    def start(**env):
        worker = fleet.worker(MOLECULE_CACHE_DIR=tmp_path_factory.mktemp("cache"), **env)
        if "PLATFORM_URL" not in shell.env:
            fleet.control()
            fleet.beat()
            shell.env |= {"PLATFORM_URL": fleet.web().url, "ADMIN_TOKEN": fleet.env["ADMIN_TOKEN"]}
        return worker.wait_ready()

    fleet.env["MOLECULE_LEASE_S"] = "3"
    return start


def test_work_finishes_on_its_version_through_a_deploy_a_wait_a_crash_and_a_rollback(start, shell, model, effects):
    def deploy(which, mark):
        files = {"config.yaml": "model: openai:m", "which.txt": which, ".env": "PRIVATE=1", "big": os.urandom(2 << 20)}
        folder = write(shell.home / "agent", files | script(TOOLS + WHICH.replace("GUARDED", str(which == "one"))))
        values = model.env | {"EFFECTS": effects.folder, "MARK": mark}
        write(folder, {"secrets": "\n".join(f"{name}={value}" for name, value in values.items())})
        done = shell.run("deploy", "agent", "--env-file", "agent/secrets", "--json")
        assert done.returncode == 0, done.stderr
        shutil.rmtree(folder)
        return json.loads(done.stdout)["version"]

    model.scripts["m"] = [uses("risky", "risked"), uses("hold_again", "held"), uses("which", ""), "done"]
    worker = start()
    one = deploy("one", "!")
    workspace = Workspace.objects.get()
    old = reaches(submit(workspace), "waiting", timeout=90)
    two = deploy("two", "?")
    approvals.decide(Approval.objects.get().id, approved=False, decided_by="test")
    effects.wait_for("held")
    worker.kill()
    start()
    effects.release("held")
    assert (settled(old, 90).result, old.version, effects.names[-1]) == ("done", one, "one?")
    assert effects.all[-1]["files"] == ["big", "config.yaml", "skills", "which.txt"]

    again = settled(retrying.retry(old.id, from_step=1))
    assert (again.result, again.version, effects.names[-1]) == ("done", two, "two?")
    assert "risked" not in effects.names  # the new version asks for no approval, but the denial binds

    assert f"Version {one[:12]} is live." in shell.run("rollback", "agent").stdout
    assert reaches(submit(workspace), "waiting").version == one


def test_a_bad_version_never_goes_live_and_a_check_outlives_its_command_and_its_worker(start, shell, effects, tmp_path):
    index = Index(tmp_path / "index")
    index.add("needed", "1")
    worker = start(UV_DEFAULT_INDEX=index.url)
    faults = {
        "raises": (script("raise RuntimeError('broken')"), "skills/s/scripts/s.py:1: RuntimeError: broken"),
        "hangs": (script("import time; time.sleep(600)"), "no progress for 5s"),
        "exits": (script("import os; os._exit(3)"), "exited with status 3"),
        "lacks": ({"requirements.txt": "needed==2"}, "needed==2"),
    }
    config = "runtime: echo\nruntime_config: {idle_timeout_seconds: 5, stop_grace_seconds: 0}"
    commands = {}
    for name, (files, _) in faults.items():
        org = f"name: {name}\nworkspaces: [{{name: good, runtime: echo}}, {{name: bad, files_dir: bad}}]"
        write(write(shell.home / name, {"org.yaml": org}) / "bad", {"config.yaml": config, **files})
        commands[name] = shell.start("deploy", f"{name}/org.yaml")
    for name, (_, cause) in faults.items():
        assert (commands[name].wait(120), cause in commands[name].log) == (1, True), commands[name].log
    assert not Workspace.objects.exists()

    index.open.clear()
    files = {"config.yaml": "runtime: echo", "requirements.txt": "needed", **script("import needed")}
    command = shell.start("deploy", write(shell.home / "slow", files))
    wait_until(lambda: Check.objects.filter(name="slow", attempts=1).exists() and "Building" in command.log, 60)
    command.kill()
    start(UV_DEFAULT_INDEX=index.url)
    worker.kill()
    index.open.set()
    wait_until(lambda: Deploy.objects.filter(status="live").exists(), 90)
    assert Check.objects.get(name="slow").attempts == 2
    assert settled(submit(Workspace.objects.get(), "hello")).result == "hello"
    index.close()
