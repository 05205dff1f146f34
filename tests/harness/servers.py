"""One Postgres and one Valkey for each pytest process. Their addresses are known before they start."""

import os
import shutil
import tempfile
from pathlib import Path

import psutil

from molecule.stack.servers import Postgres, Valkey, make_private

PREFIX = f"molecule-tests-{os.geteuid()}-"


class Servers:
    def __init__(self):
        self.folder = Path(tempfile.gettempdir()) / f"{PREFIX}{os.getpid()}"
        self.postgres = Postgres(self.folder, fsync="off")  # the tests kill processes, never the machine
        self.valkey = Valkey(self.folder)

    def start(self):
        self._remove_folders_of_killed_runs()
        make_private(self.folder)
        for server in (self.valkey, self.postgres):
            server.start()
            server.wait_ready()

    def stop(self):
        self.valkey.stop()
        self.postgres.stop()
        shutil.rmtree(self.postgres.sockets, ignore_errors=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _remove_folders_of_killed_runs(self):
        for folder in self.folder.parent.glob(f"{PREFIX}[0-9]*"):
            if folder == self.folder or not psutil.pid_exists(int(folder.name.removeprefix(PREFIX))):
                shutil.rmtree(folder, ignore_errors=True)


SERVERS = Servers()
