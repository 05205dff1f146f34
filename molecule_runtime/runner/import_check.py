"""Imports skills' scripts in a short-lived, confined process, to learn whether they load without running them here."""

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
from molecule_runtime.runner import homes
from molecule_runtime.runner.isolation.agents import Unconfinable, policy_for
from molecule_runtime.runner.isolation.confining import confine
from molecule_runtime.runner.isolation.policy import Policy
from molecule_runtime.spec import AgentSpec, Skill
from molecule_runtime.text import Masker, preview
from molecule_runtime.tools.skills.scripts import load_tools

TIMEOUT_S = 12  # less than a database transaction may idle
LONGEST_VERDICT = 1 << 20


def check_imports(
    spec: AgentSpec, secrets: Mapping[str, str], timeout: float = TIMEOUT_S, *, others: Sequence[str] = ()
) -> str:
    """Say why the tools do not load, with file and line. Returns "" if they do, or if they must not run here.

    `others` are the folders of other workspaces, which the scripts do not see.
    """
    if not any(skill.scripts for skill in spec.skills):
        return ""
    try:
        policy = policy_for(spec, secrets, others=others)
    except Unconfinable:
        return ""
    with homes.held() as (folder, _), tempfile.TemporaryFile() as verdict:
        inherited = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        order = {"skills": [skill.model_dump() for skill in spec.skills], "secrets": dict(secrets), "timeout": timeout}
        with subprocess.Popen(
            [sys.executable, "-m", __name__, folder],
            env={**inherited, "LANG": "C.UTF-8"},
            cwd=Path(__file__).parents[2],
            stdin=subprocess.PIPE,
            stdout=verdict,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as process:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.communicate(json.dumps(order | {"policy": policy.dump()}).encode(), timeout + 2)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # the group that start_new_session made for it
        with contextlib.suppress(ValueError):
            said = json.loads(os.pread(verdict.fileno(), LONGEST_VERDICT, 0))
            return preview(Masker(secrets.values())(str(said)), 2000)
    folders = dict.fromkeys(str(Path(script.path).parent) for skill in spec.skills for script in skill.scripts)
    return f"{', '.join(folders)}: Importing the scripts ended their process (status {process.returncode})."


def _main(folder: str) -> None:
    order, verdict = json.load(sys.stdin), os.dup(1)
    os.dup2(2, 1)

    def give_up(*_: object) -> None:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # the second alarm ends a script that swallows this
        signal.alarm(1)
        raise TimeoutError(f"the import was still here after {order['timeout']:g}s")

    homes.move_into(confine(Policy.load(order["policy"]), folder))
    os.environ.update(order["secrets"])
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, order["timeout"])
    try:
        load_tools(map(Skill.model_validate, order["skills"]))
        problem = ""
    except Failure as failure:
        problem = str(failure)
    signal.alarm(0)
    os.write(verdict, json.dumps(problem).encode())
    os._exit(0)  # without waiting for threads that a script started


if __name__ == "__main__":
    _main(*sys.argv[1:])
