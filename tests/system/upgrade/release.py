"""The release that this version must be able to follow, installed from the repository's history."""

import os
import shutil
import subprocess
import sys

from uv import find_uv_bin

from molecule.stack.processes import IMPORT_ROOT
from tests.harness.commands import Shell
from tests.harness.fleet import ROOT

COMMIT = "2dbfbf76f4f2831a054c4848f057bd8ed6f1a1a8"


def in_history():
    argv = ["git", "-C", ROOT, "cat-file", "-e", COMMIT]
    return bool(shutil.which("git")) and subprocess.run(argv, capture_output=True).returncode == 0


def install(folder):
    """Returns the Python that has it."""
    source, python = folder / "source", folder / "venv" / "bin" / "python"
    _run("git", "-C", ROOT, "archive", "--output", folder / "source.tar", COMMIT)
    shutil.unpack_archive(folder / "source.tar", source)
    _run(find_uv_bin(), "venv", "--quiet", "--python", sys.executable, folder / "venv")
    pip = (find_uv_bin(), "pip", "install", "--quiet", "--compile-bytecode", "--python", python)
    _run(*pip, "--constraints", source / "requirements.txt", source)
    return python


def shell_of_release(home, python):
    """A shell in `home` whose commands see nothing of this checkout."""
    shell = Shell(home, program=[python.with_name("molecule")])
    shell.env = _environment(shell.env, python)
    return shell


def as_release(child, python):
    """Has a process of the platform, which is not started yet, run the release in place of this checkout."""
    swapped = {sys.executable: str(python), IMPORT_ROOT: str(python.parent)}
    child.argv = [swapped.get(word, word) for word in child.argv]
    child.env = _environment(child.env, python) | {"PYTHONSAFEPATH": "1"}
    return child


def _environment(env, python):
    path = os.pathsep.join([str(python.parent), os.defpath])
    return {name: value for name, value in env.items() if name != "PYTHONPATH"} | {"PATH": path}


def _run(*argv):
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
