"""Runs a program as on another kind of machine.

python -P hosts.py TRAIT,... PROGRAM [ARGUMENT...]
"""

import ctypes
import errno
import os
import pwd
import struct
import sys

from molecule_runtime.runner.isolation.linux import mounts, seccomp
from molecule_runtime.runner.isolation.linux.calls import NUMBERS, call
from molecule_runtime.runner.isolation.policy import Access, above

MOUNT, UNSHARE = {"x86_64": (165, 272), "aarch64": (40, 97)}[os.uname().machine]


def ordinary_user():
    """Become `nobody`, with no capability. A closed folder above Python is replaced by an open one."""
    if os.geteuid() == 0:
        needed = {os.path.realpath(path) for path in (sys.base_prefix, sys.prefix, os.environ["PYTHONPATH"])}
        closed = {folder for path in needed for folder in above(path) if not os.stat(folder).st_mode & 1}  # noqa: PTH116
        mounts.enter()
        if closed:
            mounts.arrange(
                dict.fromkeys(closed, Access.NONE) | dict.fromkeys(needed, Access.WRITE), {}, {}, min(closed)
            )
        nobody = pwd.getpwnam("nobody")
        os.setgroups([])
        os.setgid(nobody.pw_gid)
        os.setuid(nobody.pw_uid)


def no_namespaces():
    """Refuse what Docker's default profile does."""
    _refuse(errno.EPERM, MOUNT, UNSHARE, *(NUMBERS[name] for name in ("open_tree", "move_mount", "mount_setattr")))


def no_landlock():
    _refuse(errno.ENOSYS, NUMBERS["landlock_create_ruleset"])


def _refuse(error, *numbers):
    program = [(seccomp.LOAD, 0, 0, seccomp.NUMBER)]
    for number in numbers:
        program += [(seccomp.IF_EQUAL, 0, 1, number), (seccomp.RETURN, 0, 0, seccomp.REFUSE | error)]
    program.append((seccomp.RETURN, 0, 0, seccomp.ALLOW))
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
    call("prctl", 38, 1, 0, 0, 0)  # PR_SET_NO_NEW_PRIVS
    call("prctl", 22, 2, struct.pack("HP", len(program), ctypes.addressof(code)), 0, 0)  # PR_SET_SECCOMP


def on_host(traits, *argv):
    return (sys.executable, "-P", __file__, ",".join(traits), *argv)


if __name__ == "__main__":
    for trait in filter(None, sys.argv[1].split(",")):
        globals()[trait]()
    os.execv(sys.argv[2], sys.argv[2:])
