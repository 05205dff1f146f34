"""The data folder: who holds it, and how other commands find the stack that runs on it."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from molecule.stack import StackError
from molecule.stack.servers import make_private
from molecule.stack.servers import write_private as write_private
from molecule.stack.supervision.child import POLL_S, try_lock

DEFAULT_PATH = Path(".molecule")


@dataclass(frozen=True)
class RunningStack:
    """What a stack that has started tells the commands that join it."""

    url: str
    settings: dict[str, str]


class DataFolder:
    def __init__(self, path: Path | None = None) -> None:
        self.path = (path or Path(os.environ.get("MOLECULE_DATA_DIR") or DEFAULT_PATH)).expanduser().resolve()
        self.keys = self.path / "keys.env"
        self.demo = self.path / "demo.port"  # of the scripted model, once the demo team depends on it
        self.files = self.path / "files"
        self.logs = self.path / "logs"
        self.postgres = self.path / "postgres"
        self.run = self.path / "run"
        self._lock = self.run / "stack.lock"
        self._announcement = self.run / "stack.json"

    def __str__(self) -> str:
        return str(self.path)

    @property
    def has_database(self) -> bool:
        return (self.postgres / "data").exists()

    def require(self) -> None:
        if not (self.keys.exists() or self.has_database):
            raise StackError(f"{self} is not the data folder of a stack; name the right one with --data-dir.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Take the sole right to run servers here. The kernel frees it however its holder ends."""
        self._create()
        with self._lock.open("a") as lock:
            deadline = time.monotonic() + 0.3  # `running` takes the lock too, for an instant
            while not try_lock(lock.fileno()):
                if time.monotonic() > deadline:
                    raise StackError(f"Molecule is already running on {self}; stop it, or choose another --data-dir.")
                time.sleep(POLL_S)
            self._announcement.unlink(missing_ok=True)
            try:
                yield
            finally:
                self._announcement.unlink(missing_ok=True)

    def announce(self, running: RunningStack) -> None:
        write_private(self._announcement, json.dumps(asdict(running)))

    def running(self) -> RunningStack | None:
        try:
            with self._lock.open() as lock:
                if try_lock(lock.fileno(), shared=True):
                    return None
                return RunningStack(**json.loads(self._announcement.read_text()))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _create(self) -> None:
        """Create the folder. One that exists keeps its mode, since it may be shared; all that we put in is private."""
        if not self.path.exists():
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            (self.path / ".gitignore").write_text("*\n")
        if not self.path.is_dir():
            raise StackError(f"{self} is not a folder; choose another --data-dir.")
        make_private(self.run)
