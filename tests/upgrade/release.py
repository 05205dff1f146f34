"""The release that this version must be able to follow, installed from the repository's history."""

import os
import shutil
import subprocess
import sys

from uv import find_uv_bin

from tests.harness.commands import Shell
from tests.harness.fleet import ROOT

COMMIT = "2dbfbf76f4f2831a054c4848f057bd8ed6f1a1a8"


def in_history():
    argv = ["git", "-C", ROOT, "cat-file", "-e", COMMIT]
    return bool(shutil.which("git")) and subprocess.run(argv, capture_output=True).returncode == 0


def shell_of_release(home, folder):
    """Installs it into `folder`, and returns a shell in `home` whose commands see nothing of this checkout."""
    source, python = folder / "source", folder / "venv" / "bin" / "python"
    _run("git", "-C", ROOT, "archive", "--output", folder / "source.tar", COMMIT)
    shutil.unpack_archive(folder / "source.tar", source)
    _run(find_uv_bin(), "venv", "--quiet", "--python", sys.executable, folder / "venv")
    install = (find_uv_bin(), "pip", "install", "--quiet", "--compile-bytecode", "--python", python)
    _run(*install, "--constraints", source / "requirements.txt", source)

    shell = Shell(home, program=[python.with_name("molecule")])
    del shell.env["PYTHONPATH"]
    shell.env["PATH"] = os.pathsep.join([str(python.parent), os.defpath])
    return shell


def _run(*argv):
    done = subprocess.run(argv, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
