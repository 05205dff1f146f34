"""Decides which paths a confined process may read and write."""

import functools
import os
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from molecule_runtime.runner.isolation import host, protected
from molecule_runtime.runner.isolation.paths import Resolver
from molecule_runtime.runner.isolation.policy import Access, Policy, above, inherited

Paths = Sequence[str | Path]

SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/etc", "/nix/store")
DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty")
KERNEL_SETTINGS = ("/proc/sys", "/proc/sysrq-trigger")  # with which root could have a program run unconfined
SYSTEM_SECRETS = ("/etc/shadow", "/etc/shadow-", "/etc/gshadow", "/etc/gshadow-", "/etc/ssh", "/etc/ssl/private")
SHARED = ("/tmp", "/var/tmp", "~", *SYSTEM)  # never hidden for being somebody's configuration folder


def policy(
    *,
    readable: Paths = (),
    writable: Paths = (),
    allowed: Paths = (),
    working: Paths = (),
    hosts: list[str] | None = None,
    hidden: Paths = (),
    others: Paths = (),
) -> Policy:
    """Write a guarded policy for this machine, or a strict one if `hosts` are given.

    `readable` and `writable` are in reach wherever they lie, and `allowed` and `working` unless they are sealed. A
    strict policy lets `allowed` only be read. `others` are folders of workspaces, beside those that are `protected`.
    """
    machine, rules = host.find(), Rules()
    if not (machine.namespaces or machine.landlock):
        return Policy()
    if strict := hosts is not None:
        rules.set(Access.NONE, ["/", "/etc/resolv.conf", *SYSTEM_SECRETS])  # with no resolv.conf, DNS is on loopback
        rules.set(Access.READ, [*SYSTEM, sys.prefix, sys.base_prefix, *_import_path()])
        rules.set(Access.WRITE, ["/proc", *DEVICES])
    if os.geteuid() == 0:
        rules.set(Access.NONE, _disks())
        rules.set(Access.READ, KERNEL_SETTINGS)
    rules.set(Access.NONE, protected.credentials())
    if machine.namespaces:
        rules.paths |= {f"/proc/{pid}/cmdline": Access.NONE for pid in protected.processes()}
    rules.hide_agent_folders([*others, *protected.agent_folders()], own=[*readable, *writable, *allowed, *working])
    rules.set(Access.READ if strict else Access.WRITE, allowed)
    rules.seal([*protected.sealed(), *hidden])
    rules.set(Access.READ, ["/sys", *_platform_code(), *readable])
    rules.set(Access.WRITE, rules.unsealed(working))
    rules.set(Access.WRITE, writable)
    rules.set(Access.WRITE, [os.devnull])  # a variable such as AWS_CONFIG_FILE often names it, to mean none
    return Policy(
        paths=rules.paths,
        links=rules.resolver.links,
        hosts=hosts,
        namespaces=machine.namespaces,
        landlock=machine.landlock,
    )


class Rules:
    def __init__(self) -> None:
        self.paths: dict[str, Access] = {}
        self.resolver = Resolver()
        self.sealed: dict[str, Access] = {}

    def set(self, access: Access, paths: Paths) -> None:
        self.paths |= dict.fromkeys(self.resolver.existing(paths), access)

    def seal(self, paths: Paths) -> None:
        """Hide these, and take back what was opened inside them."""
        self.sealed = dict.fromkeys(self.resolver.existing(paths), Access.NONE)
        self.paths = {path: access for path, access in self.paths.items() if not self._is_sealed(path)} | self.sealed

    def unsealed(self, paths: Paths) -> list[str]:
        return [path for path in self.resolver.existing(paths) if not self._is_sealed(path)]

    def hide_agent_folders(self, folders: Paths, own: Paths) -> None:
        """Hide other workspaces' folders, but for those that lie in one of `own`, or hold something that is shared."""
        mine = set(self.resolver.existing(own))
        needed = mine.union(self.resolver.existing([*map(os.path.expanduser, SHARED), *_platform_code()]))
        needed = needed.union(*map(above, needed))
        others = (path for path in self.resolver.existing(folders) if path not in needed)
        self.paths |= {path: Access.NONE for path in others if mine.isdisjoint(above(path))}

    def _is_sealed(self, path: str) -> bool:
        return path in self.sealed or inherited(self.sealed, path) is Access.NONE


def _import_path() -> list[str]:
    """List where a runner finds modules. The folder that this process was started in is not among them."""
    entries, here = (*sys.path, *os.environ.get("PYTHONPATH", "").split(os.pathsep)), str(Path.cwd())
    return [entry for entry in entries if entry.startswith("/") and entry != here]


@functools.cache
def _platform_code() -> list[str]:
    """List what the platform's own processes run and import, and agent code must therefore not change."""
    installed = map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib", "scripts"))
    return [str(Path(__file__).parents[3]), sys.executable, f"{sys.prefix}/pyvenv.cfg", *installed]


@functools.cache
def _disks() -> list[str]:
    """List the devices of disks, in which root could read any file."""
    sizes = Path("/sys/class/block").glob("*/size")
    return [f"/dev/{size.parent.name}" for size in sizes if int(size.read_text())]
