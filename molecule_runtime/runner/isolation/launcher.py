"""Runs one program under a policy, and leaves nothing of it running. It also finds out what this host can do."""

import json
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from molecule_runtime.runner import homes, process_tree
from molecule_runtime.runner.isolation.confining import confine
from molecule_runtime.runner.isolation.linux import landlock
from molecule_runtime.runner.isolation.policy import Access, Policy

CANNOT_RUN = 126


def argv(function: Callable[..., object]) -> list[str]:
    """Return a command that calls a function of this module with the words after it, in any environment."""
    path = [str(Path(__file__).parents[3]), *filter(None, sys.path)]
    code = f"import sys; sys.path[:0] = {path!r}; from {__name__} import {function.__name__} as f; f(*sys.argv[1:])"
    return [sys.executable, "-I", "-S", "-c", code]


def run(*words: str) -> NoReturn:
    """Run `POLICY... -- PROGRAM...`, and end as the program does."""
    split = words.index("--")
    policy, program, launcher = Policy.load("".join(words[:split])), words[split + 1 :], os.getpid()
    process_tree.die_with_parent()
    _exit_as(_wait(_fork(lambda: _keep(policy, program, launcher))))


def _keep(policy: Policy, program: tuple[str, ...], launcher: int) -> NoReturn:
    """Run the program, and kill all that is left when it or the launcher ends. No kill of their group reaches us."""
    awaited, group = {signal.SIGCHLD, signal.SIGTERM}, os.getpgrp()
    signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    process_tree.adopt_orphans()
    process_tree.die_with_parent(signal.SIGTERM)
    if sys.platform == "linux":
        os.setpgid(0, 0)
    child, ended = _fork(lambda: _become(policy, program, group)), {}
    while child not in ended and os.getppid() == launcher and signal.sigwait(awaited) == signal.SIGCHLD:
        ended = process_tree.reap()
    process_tree.kill_descendants()
    _exit_as(ended.get(child, -signal.SIGKILL))


def _become(policy: Policy, program: tuple[str, ...], group: int) -> None:
    os.setpgid(0, group)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    for ignored in (signal.SIGPIPE, signal.SIGXFSZ):  # by Python, and exec would pass that on
        signal.signal(ignored, signal.SIG_DFL)
    folder = Path.cwd()
    confine(policy)
    os.chdir(folder if os.access(folder, os.X_OK) else "/")  # or it would stay below what hides that folder
    os.execvp(program[0], program)


def probe() -> None:
    """Try each means in a child, and print why it cannot be used, or "" if it can."""
    with homes.held() as (folder, _):
        # In a user namespace, code that only a capability gave access to is out of reach.
        code = (os.path.realpath(module) for module in (__file__, os.__file__))
        guarded = Policy(paths=dict.fromkeys(code, Access.READ), landlock=landlock.version())
        trials = {
            "landlock": guarded,
            "namespaces": replace(guarded, namespaces=True),
            "strict": replace(guarded, paths={"/": Access.NONE}, namespaces=True, hosts=[]),
        }
        print(
            json.dumps({name: _try(policy, folder) for name, policy in trials.items()} | {"version": guarded.landlock})
        )


def _try(policy: Policy, folder: str) -> str:
    reader, writer = os.pipe()

    def attempt() -> None:
        os.dup2(writer, 2)
        confine(policy, folder)

    child = _fork(attempt)
    os.close(writer)
    with os.fdopen(reader) as said:
        return (said.read().strip() or f"it ended with status {status}") if (status := _wait(child)) else ""


def _fork(work: Callable[[], object]) -> int:
    if child := os.fork():
        return child
    try:
        work()
        os._exit(0)
    except Exception as error:
        print(error, file=sys.stderr, flush=True)
    finally:
        os._exit(CANNOT_RUN)


def _wait(child: int) -> int:
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _exit_as(code: int) -> NoReturn:
    if code < 0:
        with suppress(OSError):  # SIGKILL has no other action
            signal.signal(-code, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        signal.raise_signal(-code)
    os._exit(code)
