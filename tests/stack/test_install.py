"""The platform as users get it: installed into a clean environment, far from this checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from uv import find_uv_bin

from tests.harness.commands import Shell
from tests.harness.fleet import ROOT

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
    with zipfile.ZipFile(wheel) as zipped:
        assert expected <= set(zipped.namelist())


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_platform_answers(source, wheel, repository, tmp_path):
    venv, uv = tmp_path / "an environment", find_uv_bin()
    run(uv, "venv", "--python", sys.executable, venv)
    package = wheel if source == "wheel" else f"git+{repository.as_uri()}"
    run(uv, "pip", "install", "--python", venv, "--constraints", "requirements.txt", package, cwd=repository)

    shell = Shell(tmp_path, program=[venv / "bin" / "molecule"])
    shell.env["PATH"] = "/usr/bin:/bin"
    del shell.env["PYTHONPATH"]
    try:
        up = shell.up(tmp_path / ".molecule")
        up.client.post("/workspaces", json={"name": "parrot", "runtime": "echo"}).raise_for_status()
        assert shell.run("send", "parrot", "hello").stdout == "hello\n"
        assert up.client.get("/static/admin/css/base.css").status_code == 200
        assert up.interrupt() == (0, [])
    finally:
        shell.close()
        shutil.rmtree(venv)
