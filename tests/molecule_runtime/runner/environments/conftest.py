import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from molecule_runtime.config import load_spec
from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise
from tests.harness.folders import write
from tests.harness.packages import Index
from tests.molecule_runtime.runner.kit import Host

EVALUATES = """
import importlib.metadata, os, subprocess, sys, time
from molecule_runtime.adapters import base

class Adapter(base.Adapter):
    async def run(self, run):
        return str(eval(run.task, globals() | {"load": importlib.import_module, "sh": subprocess.getoutput}))
"""
CONFIG = "runtime: echo\nruntime_config: {adapter_module: evaluates}\n"


@pytest.fixture
def index(tmp_path, monkeypatch):
    """The only index that this process is set up with. It has `fruit` 1 and 2, and `basket`, which needs any."""
    for name in [name for name in os.environ if name.startswith(("UV_", "PIP_", "XDG_")) or "proxy" in name.lower()]:
        monkeypatch.delenv(name)
    index = Index(tmp_path / "index")
    for package in (("fruit", "1"), ("fruit", "2"), ("basket", "1", "fruit")):
        index.add(*package)
    settings = {"UV_DEFAULT_INDEX": index.url, "UV_HTTP_RETRIES": 0, "PIP_CONFIG_FILE": os.devnull}
    for name, value in (settings | {"HOME": tmp_path / "home", "MOLECULE_CACHE_DIR": tmp_path / "cache"}).items():
        monkeypatch.setenv(name, str(value))
    yield index
    index.close()


@pytest.fixture
def agent(tmp_path):
    """Makes the folder of an agent whose answer is the value of its task."""
    numbers = itertools.count()

    def agent(requirements=None, files=()):
        listed = {} if requirements is None else {"requirements.txt": requirements}
        own = {"config.yaml": CONFIG, "evaluates.py": EVALUATES, **listed, **dict(files)}
        return write(tmp_path / f"agent {next(numbers)}", own)

    return agent


@pytest.fixture
def pool(index):
    pool = Pool()
    yield pool
    pool.close()


@pytest.fixture
def start(pool):
    hosts = []

    def start(folder, task="1", secrets=(), stop=None):
        hosts.append(host := Host())
        host.stop = stop
        profile = Profile(folder.name, 1, load_spec(folder).spec, dict(secrets))
        host.turn = threads.submit(supervise, pool, profile, Assignment(request=Request(task=task)), host)
        host.ending = lambda: host.turn.result(120)
        return host

    with ThreadPoolExecutor(8) as threads:
        yield start
        for host in hosts:
            host.stop = Stop(Reason.CANCELLED)


@pytest.fixture
def ask(start):
    def ask(*arguments, **named):
        ending = start(*arguments, **named).ending()
        assert ending.reason is Reason.OK, ending.detail
        return ending.result

    return ask
