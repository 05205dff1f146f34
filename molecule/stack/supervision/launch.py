"""Becomes the given program, tied to the life of its parent and, if asked, no longer root.

    python launch.py PARENT_PID ORPHAN_SIGNAL FOLDER_OR_EMPTY PROGRAM [ARGUMENT...]

A script and not a `preexec_fn`, which is unsafe in a parent that has threads. It imports only the standard library.
"""

import ctypes
import os
import pwd
import signal
import sys

PR_SET_PDEATHSIG, PR_SET_SECUREBITS, PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE = 1, 28, 47, 2
SECBIT_NO_SETUID_FIXUP, CAP_DAC_OVERRIDE, CAPABILITY_VERSION_3, CLONE_NEWUSER = 4, 1, 0x20080522, 0x10000000
LINUX = sys.platform == "linux"

libc = ctypes.CDLL(None, use_errno=True)


def prctl(option: int, first: int, second: int = 0) -> bool:
    return bool(libc.prctl(option, *map(ctypes.c_ulong, (first, second, 0, 0))) == 0)


def keep_file_access() -> bool:
    """Arrange that root's access to files, and no other privilege, outlives setuid and exec."""
    header, sets = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    if libc.capget(header, sets):
        return False
    sets[2] = 1 << CAP_DAC_OVERRIDE  # the inheritable set
    return (
        libc.capset(header, sets) == 0
        and prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP)  # without it access(2) ignores the capability
        and prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_DAC_OVERRIDE)
    )


def chown_tree(folder: str, uid: int, gid: int) -> None:
    if os.lstat(folder).st_uid != uid:
        for parent, _, files in os.walk(folder, topdown=False):  # the top last, so that a cut-short pass is redone
            for path in (*(f"{parent}/{name}" for name in files), parent):
                os.lchown(path, uid, gid)


def switch_user(user: pwd.struct_passwd, folder: str) -> None:
    chown_tree(folder, user.pw_uid, user.pw_gid)
    os.setgroups([])
    os.setgid(user.pw_gid)
    os.setuid(user.pw_uid)


def enter_user_namespace(user: pwd.struct_passwd) -> bool:
    """Enter a user namespace in which root's files belong to `user`."""
    if libc.unshare(CLONE_NEWUSER):
        return False
    mapping = os.open("/proc/self/uid_map", os.O_WRONLY)
    os.write(mapping, f"{user.pw_uid} 0 1".encode())
    os.close(mapping)
    return True


def leave_root(folder: str) -> None:
    """Become `nobody`, since Postgres refuses to run as root, but keep access to files under a closed /root."""
    nobody = pwd.getpwnam("nobody")
    try:
        if LINUX and keep_file_access():
            return switch_user(nobody, folder)
    except OSError:
        pass  # a container that has root as its only user
    if not (LINUX and enter_user_namespace(nobody)):
        switch_user(nobody, folder)
    return None


def main(parent: str, orphan_signal: str, folder: str, *argv: str) -> None:
    if folder and os.geteuid() == 0:
        leave_root(folder)
    if LINUX:
        prctl(PR_SET_PDEATHSIG, int(orphan_signal))  # last, because a change of user clears it
    for inherited in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these, and exec would pass that on
        signal.signal(inherited, signal.SIG_DFL)
    if os.getppid() == int(parent):
        os.execv(argv[0], argv)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(f"Cannot run {sys.argv[4]}: {error.strerror}.")
