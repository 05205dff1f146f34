import io
import os
import shutil
import subprocess
import tarfile

import pytest

from molecule.deploying.packing import pack
from molecule_runtime.config import ConfigError
from tests.harness.folders import write
from workspaces.setup.archives import unpack


def packed(folder):
    archive = io.BytesIO()
    pack(folder, archive)
    archive.seek(0)
    return archive


def files_of(folder):
    with tarfile.open(fileobj=packed(folder)) as tar:
        return {member.name for member in tar if not member.isdir()}


def test_secrets_environments_and_data_folders_are_left_out(tmp_path):
    private = [".env", ".env.local", "deep/.env", "prod.env", ".envrc", ".git/config", "a/__pycache__/a.pyc"]
    marked = ["any-name/pyvenv.cfg", "any-name/lib/x.py", "state/run/stack.lock", "state/files/x", ".molecule/x"]
    kept = {"config.yaml", "environment.py", "env/notes.md", ".hidden"}
    write(tmp_path, dict.fromkeys([*private, *marked, *kept], "x"))
    os.mkfifo(tmp_path / "pipe")
    assert files_of(tmp_path) == kept


@pytest.mark.skipif(not shutil.which("git"), reason="git is the judge")
def test_what_git_ignores_is_left_out(tmp_path):
    rules = {
        ".gitignore": "*.log\n/agents/one/top.txt\nbuild/\n!keep.log\n[z-a]\n!\n\\#hash\ndocs/**/*.tmp\n",
        "agents/.gitignore": "*.bak  \r\n!wanted.log\n**/cache/**\n!**/cache/kept\n# local\n",
        "agents/one/.gitignore": "/only-here\ndata/*\n!data/seed.csv\ngone/\n!gone/back.txt\n",
        "agents/one/sub/.gitignore": "!*.bak\nlocal\n",
        "agents/one/few/.gitignore": "*\n!*/\n!*.py\n",
    }
    names = """a.log keep.log wanted.log top.txt sub/top.txt build/x sub/build x.bak sub/x.bak only-here sub/only-here
    data/big.csv data/seed.csv gone/back.txt sub/local local #hash few/a.py few/a.txt few/in/b.py few/in/b.txt mine
    few/in/c.log cache/a/b cache/kept"""
    agent = write(write(tmp_path, rules) / "agents/one", dict.fromkeys(names.split(), "x"))
    git = {"cwd": agent, "env": {"PATH": os.environ["PATH"]}, "check": True, "capture_output": True, "text": True}
    subprocess.run(["git", "init", tmp_path], **git)
    write(tmp_path, {".git/info/exclude": "mine"})
    assert files_of(agent) == set(subprocess.run(["git", "ls-files", "-o", "--exclude-standard"], **git).stdout.split())


def test_a_folder_that_its_repository_ignores_is_deployed_by_its_own_rules(tmp_path):
    files = {".git/HEAD": "", ".gitignore": "out/", "out/a/config.yaml": "", "out/a/.gitignore": "x", "out/a/x": ""}
    assert files_of(write(tmp_path, files) / "out/a") == {"config.yaml", ".gitignore"}


def test_programs_links_and_odd_names_survive_and_only_content_names_the_version(tmp_path):
    odd = os.fsdecode(b"odd \xff\n" + b"n" * 200)
    source = write(tmp_path / "source", {"bin/run": "#!/bin/sh", odd: "x"})
    (source / "bin/run").chmod(0o700)
    (source / "empty").mkdir()
    links = {"near": "bin/run", "bin/far": source / "bin/run", "round": "../source/bin/run"}
    for name, target in links.items():
        (source / name).symlink_to(target)

    def version(name):
        (tmp_path / name).mkdir()
        return unpack(packed(source), tmp_path / name)

    first, copy = version("first"), tmp_path / "first"
    assert {(copy / name).resolve() for name in links} == {copy / "bin/run"}
    assert [os.access(copy / name, os.X_OK) for name in ("bin/run", odd, "empty")] == [True, False, True]
    os.utime(source / odd, (1, 1))
    assert version("touched") == first
    (source / "bin/run").chmod(0o600)
    assert version("plain") != first


def test_a_link_that_leads_outside_is_named(tmp_path):
    (write(tmp_path / "agent", {"config.yaml": ""}) / "shared").symlink_to("..")
    with pytest.raises(ConfigError, match=r"agent/shared: This link leads outside"):
        packed(tmp_path / "agent")
