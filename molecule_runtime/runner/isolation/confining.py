"""Applies a policy to the calling process."""

import os
import socket
import tempfile
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

from molecule_runtime.runner import homes
from molecule_runtime.runner.isolation.linux import landlock, mounts, privileges
from molecule_runtime.runner.isolation.network import namespace
from molecule_runtime.runner.isolation.policy import Access, Policy, changes

# Where a runner finds its folder, on every machine: coding agents keep absolute paths in their transcripts.
SAME_PATH = "/tmp/molecule-work"


def confine(policy: Policy, folder: str = "", relay: socket.socket | None = None) -> str:
    """Confine this process, which has one thread, and all that it starts. Raises `OSError` if any part fails.

    `folder` is its own among the `homes`. Returns the path that it has from now on. A strict policy needs a `relay`,
    which is forked here unless the line to one is given.
    """
    if not (policy.namespaces or policy.landlock):
        return folder
    others, kept = str(homes.root()), privileges.to_keep()
    paths = policy.paths | {others: Access.NONE} | ({folder: Access.WRITE} if folder else {})
    if policy.namespaces:
        sources = {SAME_PATH: folder} if folder and (policy.strict or _has_mount_point()) else {}
        if policy.hosts is not None and not relay:
            relay, line = socket.socketpair()
            namespace.start_relay(line, 2)
        privileges.gain()
        if policy.hosts is not None and relay:
            namespace.enter(policy.hosts, relay)
        sources |= {path: tempfile.mkdtemp(dir=folder) for path in policy.scratch}
        mounts.enter()
        if mounts.hide_other_processes():
            paths = {path: access for path, access in paths.items() if not fnmatchcase(path, "/proc/*/cmdline")}
        mounts.arrange(paths, policy.links, sources, others)
        folder = SAME_PATH if sources else folder
    privileges.drop(kept)
    if policy.landlock:
        landlock.restrict(policy.landlock, {} if policy.namespaces else changes(paths), others)
    return folder


def _has_mount_point() -> bool:
    point = Path(SAME_PATH)
    with suppress(OSError):
        point.mkdir()
        point.chmod(0o1777)  # it stays empty, and other users' workers use it too
    with suppress(OSError):
        os.utime(point)  # or a cleaner of temporary files would remove it
    return point.is_dir() and point.resolve() == point
