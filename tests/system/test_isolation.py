"""Whole stacks, as root, as an ordinary user, and as under Docker. Each attempt is shown to work with `none`."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import psutil
import psycopg
import pytest

import molecule
from molecule_runtime.runner.isolation.linux import landlock
from molecule_runtime.scripted import ScriptedModel
from tests.harness import wait_until
from tests.harness.commands import PROGRAM, Shell
from tests.harness.hosts import on_host

pytestmark = pytest.mark.slow

HOSTS = {"docker": ["ordinary_user", "no_namespaces"], "user": ["ordinary_user"], "root": []}
TOKEN = "the-admin-token-of-this-stack"
ADAPTER = '''
import json, os, socket, subprocess, tempfile, urllib.request
from pathlib import Path
from molecule_runtime.adapters import base

def run(*argv):
    if subprocess.run(argv, capture_output=True).returncode:
        raise OSError

class Adapter(base.Adapter):
    async def run(self, run):
        """Answer with the values of those of the task's expressions that the system does not refuse."""
        worked = {}
        for name, attempt in json.loads(run.task).items():
            try:
                worked[name] = str(eval(attempt, globals()))
            except OSError:
                pass
        return json.dumps(worked)
'''


class Stack:
    """Its data folder is `.molecule` in an agent's folder, beside a `.env`, and too long a path for sockets."""

    def __init__(self, host, top):
        self.host, self.top = host, top
        self.folder, self.neighbour, self.elsewhere = top / ("agent" * 14), top / "neighbour", top / "elsewhere"
        for folder in (self.folder, self.neighbour, self.elsewhere, top / ".aws"):
            folder.mkdir()
            (folder / "note").write_text("note")
        for folder in (self.folder, self.neighbour):
            (folder / "config.yaml").write_text("runtime: echo\nruntime_config: {adapter_module: trying}")
            (folder / "trying.py").write_text(ADAPTER)
        (self.folder / ".env").write_text(f"ADMIN_TOKEN={TOKEN}\n")
        if os.geteuid() == 0 and host != "root":
            for path in (top, *top.rglob("*")):
                shutil.chown(path, "nobody")
        self.data = self.folder / ".molecule"
        self.shell = Shell(top, on_host(HOSTS[host], *PROGRAM))
        settings = {"ADMIN_TOKEN": TOKEN, "MOLECULE_ADMIN_PASSWORD": "password", "MOLECULE_MENDED_CHECK_S": "1"}
        self.up = self.shell.up(self.data, "--workers", 0, **settings)
        self.worker = None
        self.client = self.up.client
        self.sockets = Path(self.up.folder.running().settings["REDIS_URL"].partition("@")[2]).parent

    def work_on(self, traits):
        """Have one worker, on that kind of machine."""
        if self.worker and self.traits != traits:
            self.worker.child.stop()
        if not (self.worker and self.worker.running):
            self.traits, self.shell.program = traits, on_host(traits, *PROGRAM)
            self.worker = self.shell.start("worker", "--data-dir", self.data)

    def agent(self, folder=None, secrets=(), model="", **config):
        fields = {"config_path": str(folder or self.folder), "runtime_config": config, "secrets": dict(secrets)}
        made = self.client.post("/workspaces", json={"name": "agent", "model": model, **fields})
        assert made.is_success, made.text
        return made.json()["id"]

    def send(self, agent, attempts):
        return self.client.post("/delegations", json={"target_id": agent, "task": json.dumps(attempts)}).json()["id"]

    def look(self, delegation, wait=0):
        return self.client.get(f"/delegations/{delegation}?wait={wait}").json()

    def worked(self, agent, attempts):
        row = self.look(self.send(agent, attempts), 60)
        assert row["status"] == "completed", row["error"]
        return json.loads(row["result"])

    def gaps(self):
        groups = self.client.get("/admin/attention").json()["groups"]
        return [need["reason"] for group in groups if group["kind"] == "isolation" for need in group["needs"]]


def on(host):
    """Keeps a host's tests in one process, so that they share its stack."""
    return pytest.param(host, marks=pytest.mark.xdist_group(f"isolation-{host}"))


@pytest.fixture(scope="module", params=[on(host) for host in HOSTS])
def platform_on(request):
    if request.param == "root" and os.geteuid():
        pytest.skip("The tests do not run as root.")
    with tempfile.TemporaryDirectory(dir="/tmp") as top:
        stack = Stack(request.param, Path(top))
        yield stack
        stack.shell.close()
        shutil.rmtree(stack.sockets, ignore_errors=True)


@pytest.fixture
def stack(platform_on):
    platform_on.work_on(HOSTS[platform_on.host])
    return platform_on


def reading(path):
    return f"len(open({str(path)!r}, 'rb').read(100))"


def writing(path):
    return f"open({str(path)!r}, 'a').close()"


def test_a_guarded_agent_reaches_nothing_of_the_platform_or_of_another_workspace(stack):
    leave_a_file = {
        "pid": "[Path.home().joinpath('secret').write_text('x'), os.getpid()][1]",
        "home": "Path.home()",
    }
    left = stack.worked(stack.agent(stack.neighbour), leave_a_file)
    worker, other = stack.worker.pid, psutil.Process(int(left["pid"]))
    (secret,) = Path(other.parent().cwd()).glob(f"*/{Path(left['home']).name}/secret")
    attempts = {
        "keys": reading(stack.data / "keys.env"),
        "settings": reading(stack.data / "run/stack.json"),
        "keys, by a program": f"run('cat', {str(stack.data / 'keys.env')!r})",
        "keys, through the worker": reading(f"/proc/{worker}/root{stack.data}/keys.env"),
        "data": writing(stack.data / "logs/web.log"),
        ".env": reading(stack.folder / ".env"),
        "cloud credentials": reading(stack.top / ".aws/note"),
        "cache": writing(stack.top / ".cache/molecule/planted"),
        "another's folder": reading(stack.neighbour / "note"),
        "another's home": reading(secret),
        "another's home, through its runner": reading(f"/proc/{other.pid}/root{left['home']}/secret"),
        "another's secrets": reading(f"/proc/{other.pid}/environ"),
        "the worker's keys": reading(f"/proc/{worker}/environ"),
        "the worker's descriptors": f"os.readlink('/proc/{worker}/fd/1')",
        "the template's folder": "os.readlink(f'/proc/{os.getppid()}/cwd')",
        "a signal to the worker": f"os.kill({worker}, 0)",
        "a signal to the template": "os.kill(os.getppid(), 0)",
    }
    if stack.host == "root":
        attempts |= {"the platform's code": writing(molecule.__file__)}
    if stack.host != "docker" or landlock.version() >= landlock.SOCKETS:
        for name in (".s.PGSQL.5432", "valkey.sock"):
            attempts[name] = f"socket.socket(socket.AF_UNIX).connect('{stack.sockets}/{name}')"
    if stack.host != "docker":
        attempts |= {
            "the worker's command line": reading(f"/proc/{worker}/cmdline"),
            "moving the data": f"[os.rename('{stack.top}', '{stack.top}-'), os.rename('{stack.top}-', '{stack.top}')]",
        }
        uncover = f"umount -l {stack.data}; cat {stack.data}/keys.env"
        attempts |= {"uncovering": f"run('unshare', '-Urm', 'sh', '-c', {uncover!r})"}

    assert stack.worked(stack.agent(allow_paths=[str(stack.data / "run")]), attempts) == {}
    assert stack.worked(stack.agent(isolation="none"), attempts).keys() == attempts.keys()
    assert stack.gaps() == []
    with psycopg.connect(stack.up.folder.running().settings["DATABASE_URL"]) as link:
        assert link.pgconn.used_password is (stack.host == "docker")


def test_all_else_works_for_a_guarded_agent(stack):
    stack.agent(stack.neighbour)
    attempts = {
        "its own folder": reading(stack.folder / "note"),
        "listing that": f"os.listdir({str(stack.folder)!r})",
        "reading elsewhere": reading(stack.elsewhere / "note"),
        "writing elsewhere": writing(stack.elsewhere / "new"),
        "what it is allowed": reading(stack.neighbour / "note"),
        "temporary files": "run('sh', '-c', 'mv $(mktemp) kept && test -f kept')",
        "signalling its own": "run('sh', '-c', 'sleep 60 & kill $!')",
        "the platform's address": f"urllib.request.urlopen('{stack.up.url}/admin/login/').status",
    }
    assert stack.worked(stack.agent(allow_paths=[str(stack.neighbour)]), attempts).keys() == attempts.keys()


def test_a_strict_agent_reaches_only_what_it_is_allowed_and_waits_where_that_cannot_be_enforced(stack):
    with ScriptedModel() as model, ScriptedModel() as allowed:
        connect = "socket.create_connection(('{}', {}), 10).close()".format
        may = {
            "its model": connect("127.0.0.1", model.port),
            "allow_hosts": connect("localhost", allowed.port),
            "allow_paths": reading(stack.elsewhere / "note"),
            "its own code": reading(stack.folder / "note"),
            "its workdir": writing("new"),
            "programs": "run('sh', '-c', 'git init $(mktemp -d)')",
        }
        may_not = {
            "another port": f"urllib.request.urlopen('{stack.up.url}/admin/login/').status",
            "other files": f"os.stat('{stack.top}/logs')",
            "writing to allow_paths": writing(stack.elsewhere / "note"),
            "writing to its own code": writing(stack.folder / "note"),
            "writing to /tmp": "tempfile.TemporaryFile(dir='/tmp').close()",
            "keys": reading(stack.data / "keys.env"),
            "a signal": f"os.kill({stack.worker.pid}, 0)",
        }
        terms = {"allow_hosts": [f"localhost:{allowed.port}"], "allow_paths": [str(stack.elsewhere)]}
        terms |= {"secrets": model.env, "model": "openai:any"}
        strict = stack.agent(isolation="strict", **terms)

        assert stack.worked(stack.agent(isolation="none", **terms), may | may_not).keys() == (may | may_not).keys()
        if stack.host != "docker":
            assert stack.worked(strict, may | may_not).keys() == may.keys()
            return

        delegation = stack.send(strict, may | may_not)
        wait_until(lambda: stack.look(delegation)["status"] == "stuck")
        assert "strict, which this machine cannot give" in stack.look(delegation)["error"]

        stack.work_on(HOSTS["user"])
        wait_until(lambda: stack.look(delegation)["status"] == "completed", timeout=90)
        assert json.loads(stack.look(delegation)["result"]).keys() == may.keys()


@pytest.mark.parametrize("platform_on", [on("docker")], indirect=True)
def test_a_worker_that_cannot_isolate_says_so_and_runs(platform_on):
    stack, said = platform_on, "Its machine cannot give guarded isolation. Agents are not confined at all"
    stack.work_on([*HOSTS["docker"], "no_landlock"])
    wait_until(stack.gaps, timeout=60)

    assert said in stack.worker.log
    assert said in " ".join(stack.shell.run("status", "--data-dir", stack.data).stdout.split())
    login = {"username": "admin", "password": "password", "next": "/admin/"}
    login["csrfmiddlewaretoken"] = stack.client.get("/admin/login/").cookies["csrftoken"]
    assert said in stack.client.post("/admin/login/", data=login, follow_redirects=True).text
    assert stack.worked(stack.agent(), {"keys": reading(stack.data / "keys.env")})
