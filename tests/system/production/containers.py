"""Runs the services of docker-compose.yml as plain processes. Only addresses and folders are replaced."""

import itertools
import re
import secrets
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import yaml

from molecule.stack.address import Address
from molecule.stack.supervision.child import Child
from tests.harness import wait_until
from tests.harness.fleet import ROOT, Handle, minimal_environment

FILE = ROOT / "docker-compose.yml"
KEYS = ("POSTGRES_PASSWORD", "REDIS_PASSWORD", "MOLECULE_SECRET_KEY", "ADMIN_TOKEN", "MOLECULE_ADMIN_PASSWORD")


def interpolate(text, variables):
    def value(match):
        name, kind, default = match.groups()
        return "$" if name is None else variables[name] if kind == "?" else variables.get(name, default)

    return re.sub(r"\$\$|\$\{(\w+):([-?])([^}]*)\}", value, text)


def image_environment():
    lines = re.findall(r"^ENV ((?:.*\\\n)*.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    return {name: value for name, value in re.findall(r"(\w+)=(\S+)", lines[-1]) if name != "PATH"}


class Container(Handle):
    def __init__(self, child, service):
        super().__init__(child)
        self.service = service

    def healthy(self):
        kind, *words = self.service["healthcheck"]["test"]
        argv = ["sh", "-c", *words] if kind == "CMD-SHELL" else words
        return subprocess.run(argv, env=self.child.env, capture_output=True, timeout=30).returncode == 0

    def wait_healthy(self):
        wait_until(lambda: not self.running or self.healthy(), 120)
        assert self.running, self.log
        return self

    def stop(self):
        """Fails where Docker would have had to kill it."""
        self._signal(signal.Signals[self.service.get("stop_signal", "SIGTERM")])
        self.wait(int(self.service["stop_grace_period"].removesuffix("s")))


class Compose:
    def __init__(self, folder, **settings):
        self.folder, self.handles, self.numbers = folder, [], itertools.count()
        self.dotenv = {name: secrets.token_hex(32) for name in KEYS} | settings
        self.ports = {port: str(Address.free().port) for port in ("5432", "6379", "8080")}
        text = re.sub(r"\b(5432|6379|8080)\b", lambda match: self.ports[match[0]], FILE.read_text())
        text = re.sub(r"0\.0\.0\.0|(?<=@)(postgres|redis)(?=:)", "127.0.0.1", text)
        self.services = yaml.safe_load(interpolate(text, self.dotenv))["services"]
        self.url = f"http://127.0.0.1:{self.ports['8080']}"

        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        self.env = minimal_environment(folder)
        assert installed, "This test needs the Debian package postgresql."
        assert shutil.which("redis-server", path=self.env["PATH"]), "This test needs the Debian package redis-server."
        self.env["PATH"] = f"{installed[-1]}:{self.env['PATH']}"

    def start(self, name):
        service, label = self.services[name], f"{name}-{next(self.numbers)}"
        env = self.env | service["environment"]
        if "build" in service:
            folders = {"MOLECULE_DATA_DIR": str(self.folder), "MOLECULE_ALIVE_FILE": str(self.folder / label)}
            env = image_environment() | self.dotenv | env | folders
        command = service["command"]
        child = self._child(label, shlex.split(command) if isinstance(command, str) else command, env)
        if name == "postgres":
            self._create_cluster(child)
        self.handles.append(Container(child, service))
        return self.handles[-1]

    def close(self):
        for handle in reversed(self.handles):
            if handle.name.startswith("postgres"):
                handle.stop()  # or it would leave its shared memory behind
            handle.close()

    def _child(self, name, argv, env):
        return Child(name, ["/usr/bin/env", "--chdir", self.folder, *argv], env, self.folder)

    def _create_cluster(self, server):
        """What the image's entry point does."""
        env, cluster = server.env, self.folder / "cluster"
        cluster.mkdir(mode=0o700)
        env["PGDATA"], server.unprivileged_folder = str(cluster), cluster
        script = """
            initdb --no-sync -U "$POSTGRES_USER" -A scram-sha-256 --pwfile "$HOME/password"
            echo "unix_socket_directories = ''" >> "$PGDATA/postgresql.conf"
            echo "CREATE DATABASE $POSTGRES_DB" | postgres --single postgres
        """
        (self.folder / "password").write_text(env["POSTGRES_PASSWORD"])
        setup = self._child("initdb", ["bash", "-ec", script], env)
        setup.unprivileged_folder = cluster
        setup.run("could not create the database")
