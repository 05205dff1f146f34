"""The environments of this machine, which all its workers share.

environments/KEY/              locked, in shared mode, by each turn that uses it; its time is that of the last use
                 lock          locked by whoever builds
                 venv-XXXX/    one attempt. Its build can write nowhere else, and no later build reuses the name
                 ready.json    names the attempt that was finished
                 failed.json   why the last one was not
"""

import fcntl
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel

from molecule_runtime.runner import cache

KEEP_S = 14 * 24 * 3600


class Ready(BaseModel):
    venv: str
    conflict: str = ""  # why no runner can run on these packages, if none can


class Failed(BaseModel):
    why: str
    passing: bool = False


class Environment:
    def __init__(self, key: str) -> None:
        self.key, self.folder = key, _root() / key

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep it from being removed."""
        while True:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            with _locked(self.folder, fcntl.LOCK_SH) as held:
                if held:
                    os.utime(self.folder)
                    yield
                    return
            time.sleep(0.01)  # `prune` holds it for one rename

    @contextmanager
    def right_to_build(self) -> Iterator[bool]:
        """Yield whether no one else is building it. The lock ends with its process, however that ends."""
        (self.folder / "lock").touch()
        with _locked(self.folder / "lock", fcntl.LOCK_EX) as held:
            yield held

    def ready(self) -> Ready | None:
        with suppress(FileNotFoundError, ValueError):
            ready = Ready.model_validate_json((self.folder / "ready.json").read_bytes())
            return ready if (self.folder / ready.venv / "pyvenv.cfg").exists() else None
        return None

    def failed_since(self, moment: float) -> Failed | None:
        with suppress(FileNotFoundError, ValueError):
            if (path := self.folder / "failed.json").stat().st_mtime >= moment:
                return Failed.model_validate_json(path.read_bytes())
        return None

    @contextmanager
    def attempt(self) -> Iterator[Path]:
        """Yield an empty folder to build in, in place of any that a killed build has left."""
        for left in self.folder.glob("venv-*"):
            shutil.rmtree(left, ignore_errors=True)
        (venv := self.folder / f"venv-{secrets.token_hex(4)}").mkdir()
        try:
            yield venv
        finally:
            if not self.ready():
                shutil.rmtree(venv, ignore_errors=True)

    def record(self, outcome: Ready | Failed) -> None:
        (draft := self.folder / "draft").write_text(outcome.model_dump_json())
        draft.replace(self.folder / ("ready.json" if isinstance(outcome, Ready) else "failed.json"))


def prune() -> None:
    """Remove the environments that have not been used for `KEEP_S`."""
    for folder in _root().glob("*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > KEEP_S:
                with _locked(folder, fcntl.LOCK_EX) as held:
                    if not held:
                        continue
                    removed = folder.rename(folder.with_name(f"removed-{secrets.token_hex(4)}"))
                shutil.rmtree(removed)


def _root() -> Path:
    return cache.folder() / "environments"


@contextmanager
def _locked(path: Path, mode: int) -> Iterator[bool]:
    """Yield whether the lock was free, and is that of what is at the path now."""
    held, fd = False, None
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            fcntl.flock(fd := os.open(path, os.O_RDONLY), mode | fcntl.LOCK_NB)
            held = os.path.samestat(os.fstat(fd), path.stat())
        yield held
    finally:
        if fd is not None:
            os.close(fd)
