"""The private folders of runners. All of a user's lie under one root, so that one rule hides them from each other."""

import errno
import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PREFIX = "molecule-runners-"
PLACES = ("/var/tmp", "/tmp")  # workdirs belong on a disk, and /tmp is often in memory
# Not `shutil.rmtree`, which gives up on read-only folders and deep ones.
REMOVE = 'rm -rf -- "$@" || { find "$@" -type d ! -perm -700 -exec chmod u+rwx {} ";"; rm -rf -- "$@"; }'


def root() -> Path:
    """Return the root, which is made if it is missing."""
    place = next((place for place in PLACES if os.access(place, os.W_OK)), None) or tempfile.gettempdir()
    folder = Path(place).resolve() / f"{PREFIX}{os.geteuid()}"
    folder.mkdir(0o700, exist_ok=True)
    if (found := folder.lstat()).st_uid != os.geteuid() or not stat.S_ISDIR(found.st_mode):
        raise PermissionError(errno.EACCES, f"{folder} is not a folder of this user")
    return folder


@contextmanager
def held() -> Iterator[tuple[str, int]]:
    """Yield a new folder under the root, and the descriptor that keeps it from counting as abandoned."""
    with _locked(root(), fcntl.LOCK_SH):
        folder = tempfile.mkdtemp(prefix="", dir=root())
        lock = os.open(folder, os.O_RDONLY)
        fcntl.flock(lock, fcntl.LOCK_EX)
    try:
        yield folder, lock
    finally:
        with suppress(OSError):
            if remover := remove(folder):
                os.waitpid(remover, 0)
        os.close(lock)


def make_in(folder: str, lock: int) -> str:
    """Make a runner's folder in one that is held. If a cleaner of temporary files took that, it is held anew."""
    if not os.path.isdir(folder):  # noqa: PTH112 (faster)
        with _locked(root(), fcntl.LOCK_SH):
            Path(folder).mkdir(0o700)
            with _locked(Path(folder), fcntl.LOCK_EX) as anew:
                os.dup2(anew, lock, inheritable=False)
    return tempfile.mkdtemp(prefix="", dir=folder)


def move_into(folder: str) -> None:
    """Give this process a home in its folder, for temporary files too, and go there."""
    home = tempfile.mkdtemp(prefix="home-", dir=folder)
    os.chdir(home)
    os.environ["HOME"] = os.environ["TMPDIR"] = tempfile.tempdir = home


def abandoned() -> list[str]:
    """List the folders whose holders were killed."""
    found = []
    with suppress(OSError), _locked(root(), fcntl.LOCK_EX | fcntl.LOCK_NB):  # while none is half made
        for folder in root().iterdir():
            with suppress(OSError), _locked(folder, fcntl.LOCK_EX | fcntl.LOCK_NB):
                found.append(str(folder))
    return found


def remove(*folders: str) -> int:
    """Remove folders without waiting for it. Returns the id of the child that does so, or 0 if none was needed."""
    if left := [folder for folder in folders if not _remove_if_empty(folder)]:
        quiet = [(os.POSIX_SPAWN_OPEN, 2, os.devnull, os.O_WRONLY, 0)]
        return os.posix_spawn("/bin/sh", ["sh", "-c", REMOVE, "sh", *left], {"PATH": os.defpath}, file_actions=quiet)
    return 0


def _remove_if_empty(folder: str) -> bool:
    """Remove a folder that holds only empty ones, as most do."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            Path(entry).rmdir()
        Path(folder).rmdir()
    return not os.path.lexists(folder)


@contextmanager
def _locked(folder: Path, how: int) -> Iterator[int]:
    opened = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(opened, how)
        yield opened
    finally:
        os.close(opened)
