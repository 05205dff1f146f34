"""Gives a process a view of the files of its own, in a mount namespace."""

# Paths are strings here, since this is on the way of every runner's start, and pathlib is slow.
# ruff: noqa: PTH103, PTH112, PTH120, PTH211

import os
import struct
from contextlib import suppress

from molecule_runtime.runner.isolation.linux.calls import call
from molecule_runtime.runner.isolation.policy import Access, above, changes, inherited

CLONE_NEWNS, MNT_DETACH = 0x20000, 2
MS_NOSUID, MS_NODEV, MS_NOEXEC, MS_BIND, MS_REC, MS_SLAVE = 2, 4, 8, 0x1000, 0x4000, 0x80000
AT_FDCWD, AT_EMPTY_PATH, AT_RECURSIVE, OPEN_TREE_CLONE, MOVE_MOUNT_F_EMPTY_PATH = -100, 0x1000, 0x8000, 1, 4
READ_ONLY, NO_DEVICES = 1, 4


def enter() -> None:
    """Leave the host's mount namespace. What the host mounts later still arrives, and nothing goes back."""
    call("unshare", CLONE_NEWNS)
    call("mount", None, "/", None, MS_REC | MS_SLAVE, None)


def hide_other_processes() -> bool:
    """Let /proc show only the processes that this one may inspect. Says if that worked, as it does for root alone."""
    with suppress(OSError):
        call("mount", "proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, "hidepid=ptraceable")
        return True
    return False


def arrange(paths: dict[str, Access], links: dict[str, str], sources: dict[str, str], spare: str) -> None:
    """Make the view. A path in `sources` shows another one. `spare` is a hidden folder, which serves as a workbench."""
    rules = dict(sorted((changes(paths) | dict.fromkeys(sources, Access.WRITE)).items()))
    # All are taken before anything is covered.
    trees = {path: _take(path, access, sources.get(path, path)) for path, access in rules.items()}
    root = spare if rules.get("/") is Access.NONE else ""
    if not root:
        _pin({folder for path in rules for folder in above(path) if _can_be_renamed(folder, rules)}, spare)
    covers = []
    for path, tree in trees.items():
        if inherited(rules, path) is Access.NONE:
            _make_mount_point(root + path, folder=tree is None or os.path.isdir(tree))
        with suppress(FileNotFoundError):  # it has gone since, so there is nothing to hide
            if tree is None:
                call("mount", "hidden", root + path, "tmpfs", MS_NOSUID | MS_NODEV, "mode=755")
                covers.append(os.open(root + path, os.O_PATH))
            else:
                call("move_mount", tree, "", AT_FDCWD, root + path, MOVE_MOUNT_F_EMPTY_PATH)
    for link, target in links.items():
        if inherited(rules, link) is Access.NONE and not os.path.lexists(root + link):
            os.makedirs(os.path.dirname(root + link), exist_ok=True)
            os.symlink(target, root + link)
    if root:
        _change_root(root)
    for cover in covers:
        _restrict(cover, READ_ONLY, 0)
    for opened in (*covers, *filter(None, trees.values())):
        os.close(opened)


def _take(path: str, access: Access, source: str) -> int | None:
    """Copy the mounts that are to appear at a path. Returns None if that is an empty folder."""
    if access is Access.NONE and os.path.isdir(path):
        return None
    source = os.devnull if access is Access.NONE else source
    tree = call("open_tree", AT_FDCWD, source, OPEN_TREE_CLONE | AT_RECURSIVE | os.O_CLOEXEC)
    if access is not Access.WRITE:  # and a device that may not be used cannot be opened
        _restrict(tree, READ_ONLY | NO_DEVICES * (access is Access.NONE), AT_RECURSIVE)
    return tree


def _restrict(mount: int, attributes: int, flags: int) -> None:
    terms = struct.pack("QQQQ", attributes, 0, 0, 0)
    call("mount_setattr", mount, "", AT_EMPTY_PATH | flags, terms, len(terms))


def _can_be_renamed(folder: str, rules: dict[str, Access]) -> bool:
    return folder not in rules and inherited(rules, folder) is Access.WRITE and not f"{folder}/".startswith("/proc/")


def _pin(folders: set[str], spare: str) -> None:
    """Keep these from being renamed, which would take what they hold out from under the rules of the next runner.

    Linux renames no folder that has something mounted on it, even out of sight. So they are piled up on `spare`.
    """
    for folder in folders - {"/"}:
        with suppress(FileNotFoundError):
            try:
                call("mount", folder, spare, None, MS_BIND, None)
            except OSError:  # an ordinary user must take the mounts in it too
                call("mount", folder, spare, None, MS_BIND | MS_REC, None)


def _make_mount_point(path: str, *, folder: bool) -> None:
    os.makedirs(path if folder else os.path.dirname(path), exist_ok=True)
    if not folder:
        os.mknod(path)


def _change_root(root: str) -> None:
    """Finish a root that began empty, move into it, and let go of the host's."""
    os.makedirs(f"{root}/dev/pts", exist_ok=True)
    call("mount", "devpts", f"{root}/dev/pts", "devpts", MS_NOSUID | MS_NOEXEC, "newinstance,ptmxmode=666")
    os.symlink("pts/ptmx", f"{root}/dev/ptmx")
    for name, target in {"fd": "fd", "stdin": "fd/0", "stdout": "fd/1", "stderr": "fd/2"}.items():
        os.symlink(f"/proc/self/{target}", f"{root}/dev/{name}")
    os.chdir(root)
    call("pivot_root", ".", ".")
    call("umount2", ".", MNT_DETACH)
