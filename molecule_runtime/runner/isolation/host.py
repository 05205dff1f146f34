"""What this machine can do to confine a process, as found by trying."""

import functools
import json
import subprocess
import sys
import threading
from dataclasses import dataclass

from molecule_runtime.runner.isolation import launcher
from molecule_runtime.runner.isolation.linux import landlock

PROBE_S = 60
_probing = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class Host:
    namespaces: bool = False
    landlock: int = 0
    not_guarded: str = ""  # what is missing of `guarded`, and why
    not_strict: str = ""  # why there is no `strict`


def find() -> Host:
    """Return what was found, the first time that this process asked. Raises `OSError` if it cannot be tried now."""
    with _probing:
        return _probe()


@functools.cache
def _probe() -> Host:
    if sys.platform != "linux":
        return Host(not_guarded="Agents are not confined at all, since that needs Linux.", not_strict="it needs Linux")
    try:
        command = launcher.argv(launcher.probe)
        done = subprocess.run(command, env={}, stdin=subprocess.DEVNULL, capture_output=True, timeout=PROBE_S)
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"finding out how to isolate it took more than {PROBE_S}s") from None
    if done.returncode:
        raise OSError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "its isolation was not tried")
    return _judge(**json.loads(done.stdout))


def _judge(version: int, **failures: str) -> Host:
    version = 0 if failures["landlock"] else version
    no_namespaces = failures["namespaces"] and f"it may not make namespaces ({failures['namespaces']})"
    if version >= landlock.SIGNALS:
        too_old = not_guarded = ""
    else:
        too_old = "it lacks the Landlock of Linux 6.12 or later"
        if version:
            not_guarded = f"Agents can signal the platform's processes, since {too_old}."
        elif no_namespaces:
            not_guarded = f"Agents are not confined at all, since {too_old}, and {no_namespaces}."
        else:
            not_guarded = f"Agents can signal the platform's processes, and may read other agents', since {too_old}."
    not_strict = no_namespaces or too_old or failures["strict"]
    return Host(namespaces=not no_namespaces, landlock=version, not_guarded=not_guarded, not_strict=not_strict)
