"""Landlock, which needs no privilege. Whatever else it is asked, it closes other processes' memory and environment."""

import os
import stat
import struct
from contextlib import suppress

from molecule_runtime.runner.isolation.linux.calls import call
from molecule_runtime.runner.isolation.policy import Access, above

# The versions from which it lets a file move between folders, and limits truncation, signals and Unix sockets.
MOVES, TRUNCATION, SIGNALS, SOCKETS = 2, 3, 6, 9
EXECUTE, WRITE, READ, LIST, TRUNCATE, CONNECT = 1, 2, 4, 8, 1 << 14, 1 << 16
OF_FILES = EXECUTE | WRITE | READ | TRUNCATE | CONNECT
SCOPE_SIGNAL, PATH_BENEATH = 2, 1


def version() -> int:
    """Return the version that the kernel offers, or 0 if none is of use."""
    with suppress(OSError):
        if (offered := call("landlock_create_ruleset", None, 0, 1)) >= MOVES:
            return offered
    return 0


def restrict(offered: int, paths: dict[str, Access], unlisted: str) -> None:
    """Limit this process to the rules in `paths`, and to signalling itself and what it starts.

    Landlock can only grant, and a grant covers all below. So a folder that holds something closed is granted entry by
    entry, and can take no new ones. It can still be listed, unless that would show the names in `unlisted`.
    """
    if offered < SIGNALS:
        paths = paths or {"/": Access.WRITE}  # a ruleset must be about something
    # With no rules about files, programs can still make sandboxes of their own, for which they need to mount.
    handled = ((TRUNCATE - 1) | TRUNCATE * (offered >= TRUNCATION) | CONNECT * (offered >= SOCKETS)) * bool(paths)
    rights = {Access.NONE: 0, Access.READ: EXECUTE | READ | LIST | CONNECT, Access.WRITE: handled}
    terms = struct.pack("QQQ", handled, 0, SCOPE_SIGNAL * (offered >= SIGNALS))
    ruleset = call("landlock_create_ruleset", terms, len(terms), 0)
    least: dict[str, int] = {}  # by folder: the rights that all below it have
    for path, access in paths.items():
        for folder in above(path):
            least[folder] = least.get(folder, handled) & (rights[access] | LIST * (path != unlisted))

    def grant(path: str, wanted: int) -> None:
        whole = wanted & least.get(path, handled) & handled
        with suppress(OSError):  # what cannot be granted stays closed
            if whole:
                _add_rule(ruleset, path, whole)
            for entry in os.scandir(path) if whole != wanted & handled else ():
                if entry.path not in paths and not entry.is_symlink():
                    grant(entry.path, wanted)

    for path, access in ({"/": Access.WRITE} | paths).items():
        grant(path, rights[access])
    call("landlock_restrict_self", ruleset, 0)
    os.close(ruleset)


def _add_rule(ruleset: int, path: str, rights: int) -> None:
    opened = os.open(path, os.O_PATH | os.O_NOFOLLOW)
    if rights := rights if stat.S_ISDIR(os.fstat(opened).st_mode) else rights & OF_FILES:
        call("landlock_add_rule", ruleset, PATH_BENEATH, struct.pack("=Qi", rights, opened), 0)
    os.close(opened)
