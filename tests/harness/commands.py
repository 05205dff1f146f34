"""The `molecule` command as a user runs it: a real process, in a folder and an environment of its own."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import httpx
import psutil
from django.utils.functional import cached_property

from molecule.stack.folder import DataFolder
from molecule.stack.supervision.child import Child
from tests.harness.fleet import Handle, minimal_environment
from tests.harness.waiting import alive, wait_until

PROGRAM = (sys.executable, "-P", "-m", "molecule.cli")  # like the installed script, it imports nothing from its folder


class Shell:
    """Runs commands in `home`. With `ordinary_user`, as `nobody` if the tests run as root."""

    def __init__(self, home, program=PROGRAM, ordinary_user=False):
        self.home = home
        self.program = program
        self.ordinary_user = ordinary_user
        self.env = minimal_environment(home) | {"MOLECULE_WARM_RUNTIMES": "echo"}  # the SDKs take seconds to load
        self.handles = []

    def run(self, *arguments, stdin="", **env):
        """Waits for the command, and returns its subprocess.CompletedProcess."""
        if self.ordinary_user:
            handle = self.start(*arguments, **env)
            return subprocess.CompletedProcess(arguments, handle.wait(120), handle.log, handle.log)
        argv = [*self.program, *map(str, arguments)]
        options = {"capture_output": True, "text": True, "timeout": 120}
        return subprocess.run(argv, cwd=self.home, env=self.env | env, input=stdin, **options)

    def start(self, *arguments, handle_class=Handle, **env):
        argv = ["/usr/bin/env", "--chdir", self.home, *self.program, *arguments]
        child = Child(f"{arguments[0]}-{len(self.handles)}", argv, self.env | env, self.home)
        child.unprivileged_folder = self.home if self.ordinary_user else None
        self.handles.append(handle_class(child))
        return self.handles[-1]

    def up(self, data_dir, *arguments, port=0, **env):
        """Returns once it says that it is up."""
        up = self.start("up", "--data-dir", data_dir, "--port", port, *arguments, handle_class=Up, **env)
        up.folder = DataFolder(data_dir)
        wait_until(lambda: "Ctrl-C stops it" in up.log or not up.running, timeout=150)
        assert up.running, up.log
        return up

    def close(self):
        for handle in self.handles:
            handle.close()


class Up(Handle):
    folder: DataFolder

    @cached_property
    def url(self):
        return re.search(r"up at (\S+)", self.log)[1]

    @cached_property
    def client(self):
        headers = {"Authorization": f"Bearer {self.folder.running().settings['ADMIN_TOKEN']}"}
        limits = httpx.Limits(max_keepalive_connections=0)  # tests kill the web process
        return httpx.Client(base_url=self.url, headers=headers, timeout=90, limits=limits, trust_env=False)

    def pid_of(self, name):
        return int((self.folder.run / f"{name}.pid").read_text() or 0)

    def interrupt(self, signum=signal.SIGINT):
        """Returns its exit status, and those of its descendants that are still alive."""
        family = self.descendants()
        os.kill(self.pid, signum)
        return self.wait(), [process for process in family if alive(process)]

    def kill_everything(self):
        family = [psutil.Process(self.pid), *self.descendants()]
        for signum in (signal.SIGSTOP, signal.SIGKILL):  # frozen first, so that none can react to another's death
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signum)
        self.wait()
        wait_until(lambda: not any(map(alive, family)))
