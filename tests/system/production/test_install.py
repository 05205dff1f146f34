"""The platform as users get it: installed into a clean environment, far from this checkout."""

import shutil
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import pytest
from uv import find_uv_bin

from molecule.cli.demo.script import Script
from molecule_runtime.scripted import Gate, ScriptedModel
from tests.harness.commands import Shell
from tests.harness.fleet import ROOT
from tests.harness.waiting import wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900), pytest.mark.xdist_group("install")]

PACKAGES = ("molecule", "scheduler", "delegations", "workspaces", "molecule_runtime")


def run(*argv, cwd=None):
    done = subprocess.run(argv, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def source_files():
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0")
    return [name for name in names if (ROOT / name).is_file()]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the work tree as it is now, committed or not."""
    folder = tmp_path_factory.mktemp("repository")
    for name in source_files():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Everything"]):
        run("git", *arguments, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(find_uv_bin(), "build", "--wheel", "--python", sys.executable, "--out-dir", folder, repository)
    return next(folder.glob("*.whl"))


def test_the_wheel_has_every_file_of_the_packages(wheel):
    expected = {name for name in source_files() if Path(name).parts[0] in PACKAGES}
    expected |= {f"molecule/{name}" for name in source_files() if name.startswith("examples/")}
    with zipfile.ZipFile(wheel) as zipped:
        assert expected <= set(zipped.namelist())


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Both tests use its environment and its data, so that only the first compiles the dependencies and migrates."""
    home = tmp_path_factory.mktemp("home")
    run(find_uv_bin(), "venv", "--python", sys.executable, home / "an environment")
    yield home
    shutil.rmtree(home / "an environment")


@pytest.fixture
def installed(home, repository):
    venv, uv = home / "an environment", find_uv_bin()
    shell = Shell(home, program=[venv / "bin" / "molecule"])
    shell.env["PATH"] = "/usr/bin:/bin"
    del shell.env["PYTHONPATH"]

    def installed(package):
        run(uv, "pip", "install", "--python", venv, "--constraints", "requirements.txt", package, cwd=repository)
        return shell

    yield installed
    shell.close()
    run(uv, "pip", "uninstall", "--python", venv, "molecule-platform")


def check_the_demo(up):
    """Whichever test runs second thereby shows that a second demo duplicates nothing."""
    assert "tool calls: 2 before it, 1 after it, 0 repeated" in up.log
    manager, *members = sorted(up.client.get("/workspaces").json(), key=lambda workspace: bool(workspace["parent_id"]))
    assert len(members) == 2
    for path in (
        f"/workspaces/{manager['id']}/schedules",
        f"/workspaces/{manager['id']}/memories",
        "/approvals/pending",
    ):
        assert len(up.client.get(path).json()) == 1
    assert up.client.get("/static/admin/css/base.css").status_code == 200
    assert up.interrupt() == (0, [])


def test_the_demo_runs_from_a_wheel(installed, wheel, home):
    up = installed(wheel).up(home / ".molecule", "--demo")
    assert "The model is scripted" in up.log
    check_the_demo(up)


@pytest.mark.long
def test_the_demo_runs_from_git_on_the_users_own_model(installed, repository, home):
    shell, script = installed(f"git+{repository.as_uri()}"), Script()
    script.halfway = Gate()

    def answer_once_killed():
        wait_until(lambda: any("kill -9" in handle.log for handle in shell.handles), timeout=300)
        script.halfway.open()

    threading.Thread(target=answer_once_killed, daemon=True).start()
    with ScriptedModel(script, key="the-users-key") as model:
        up = shell.up(home / ".molecule", "--demo", "--model", "anthropic:theirs", **model.env)
        assert {(asked.model, "the-users-key" in up.log) for asked in model.requests} == {("theirs", False)}
        check_the_demo(up)
