"""Imports skills' scripts in a short-lived process, to learn whether they load without running them in ours."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.spec import Skill
from molecule_runtime.text import Masker, preview
from molecule_runtime.tools.skills.scripts import load_tools

TIMEOUT_S = 12  # less than a database transaction may idle


def check_imports(skills: Sequence[Skill], secrets: Mapping[str, str], timeout: float = TIMEOUT_S) -> str:
    """Say why the tools do not load, with file and line, or return "" if they do."""
    if not any(skill.scripts for skill in skills):
        return ""
    with tempfile.TemporaryDirectory(prefix="molecule-trial-", ignore_cleanup_errors=True) as home:
        inherited = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        order = {"skills": [skill.model_dump() for skill in skills], "secrets": dict(secrets), "timeout": timeout}
        with subprocess.Popen(
            [sys.executable, "-m", __name__],
            env={**inherited, "LANG": "C.UTF-8", "HOME": home, "TMPDIR": home},
            cwd=Path(__file__).parents[3],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as process:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.communicate(json.dumps(order).encode(), timeout + 2)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # the group that start_new_session made for it
        if (verdict := Path(home, ".verdict")).exists():
            return preview(Masker(secrets.values())(json.loads(verdict.read_text())), 2000)
    folders = dict.fromkeys(str(Path(script.path).parent) for skill in skills for script in skill.scripts)
    return f"{', '.join(folders)}: Importing the scripts ended their process (status {process.returncode})."


def _main() -> None:
    order, home = json.load(sys.stdin), Path.home()

    def give_up(*_: object) -> None:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # the second alarm ends a script that swallows this
        signal.alarm(1)
        raise TimeoutError(f"the import was still here after {order['timeout']:g}s")

    os.chdir(home)
    os.environ.update(order["secrets"])
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, order["timeout"])
    try:
        load_tools(map(Skill.model_validate, order["skills"]))
        verdict = ""
    except Failure as failure:
        verdict = str(failure)
    signal.alarm(0)
    (home / ".verdict").write_text(json.dumps(verdict))
    os._exit(0)  # without waiting for threads that a script started


if __name__ == "__main__":
    _main()
