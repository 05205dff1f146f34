"""Runs other programs than runners guarded."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from molecule_runtime.runner.isolation import launcher, rules

LONGEST_WORD = 100_000  # of a command line, on Linux


def command(
    argv: Sequence[str | Path], *, readable: Iterable[str | Path] = (), writable: Iterable[str | Path] = ()
) -> list[str]:
    """Return a command line that runs `argv` guarded, or as it is where this machine cannot guard.

    `readable` and `writable` must exist, and are in reach even if they lie in hidden folders. All that the program
    starts is killed when it ends, when the command's own process is killed, or when the thread that started that ends.
    Raises `OSError` if the machine has no room for it.
    """
    text = rules.policy(readable=list(readable), writable=list(writable)).dump()
    words = (text[start : start + LONGEST_WORD] for start in range(0, len(text), LONGEST_WORD))
    return [*launcher.argv(launcher.run), *words, "--", *map(str, argv)]
