"""Gains the right to make namespaces, and gives up the rights that could undo them."""

import ctypes
import itertools
import os
from contextlib import suppress
from pathlib import Path

from molecule_runtime.runner.isolation.linux.calls import call

CLONE_NEWUSER, PR_CAPBSET_DROP, PR_SET_NO_NEW_PRIVS, VERSION_3 = 0x10000000, 24, 38, 0x20080522
CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID, SETUID, NET_BIND_SERVICE, SYS_ADMIN = 0, 1, 3, 4, 5, 6, 7, 10, 21
KEPT = (CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID, SETUID, NET_BIND_SERVICE)


def to_keep() -> int:
    """Return those of this process's capabilities with which it handles other users' files and processes."""
    return _effective() & sum(1 << capability for capability in KEPT)


def gain() -> None:
    """Enter a user namespace, as the same user, unless this process may make namespaces without one."""
    if not _effective() & 1 << SYS_ADMIN:
        user, group = os.geteuid(), os.getegid()
        call("unshare", CLONE_NEWUSER)
        for name, line in {"setgroups": "deny", "uid_map": f"{user} {user} 1", "gid_map": f"{group} {group} 1"}.items():
            Path("/proc/self", name).write_text(line)


def drop(kept: int) -> None:
    """Give up, for good, all capabilities but these."""
    call("prctl", PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    with suppress(OSError):  # past the last one; or it is not allowed, and then no program can gain one anyway
        for capability in itertools.count():
            if not kept & 1 << capability:
                call("prctl", PR_CAPBSET_DROP, capability, 0, 0, 0)
    inheritable = kept if os.geteuid() else 0  # root's programs get them anyway
    call("capset", (ctypes.c_uint32 * 2)(VERSION_3), (ctypes.c_uint32 * 6)(kept, kept, inheritable))


def _effective() -> int:
    call("capget", (ctypes.c_uint32 * 2)(VERSION_3), sets := (ctypes.c_uint32 * 6)())
    return int(sets[0])
