import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest

from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise
from molecule_runtime.spec import AgentSpec
from tests.molecule_runtime.runner.kit import ADAPTER, Host


@pytest.fixture(scope="module")
def _pool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapter")
    (folder / "acting.py").write_text(ADAPTER)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder))
        patch.setenv("HOST_CREDENTIAL", "must-not-leak")
        pool = Pool()
        yield pool
        pool.close()


@pytest.fixture
def pool(_pool):
    """With no runners. `wedges` has what it has reported."""
    _pool.max_idle = 0
    _pool.reap()
    _pool.share_above, _pool.max_idle, _pool.max_turns, _pool.max_growth_mb = 32, 32, 1000, 512
    wedges = _pool.wedges = []
    _pool.on_wedge = lambda _, reason: wedges.append(reason)
    return _pool


@pytest.fixture
def start(pool):
    hosts = []

    def start(code, *, revision=1, secrets=(), alone=False, spec=(), **config):
        config = {"adapter_module": "acting", "stop_grace_seconds": 0.5, **config}
        spec = AgentSpec(runtime="echo", runtime_config=config, **dict(spec))
        task = "async def act():\n" + textwrap.indent(textwrap.dedent(code), "    ")
        hosts.append(host := Host())
        profile, assignment = Profile("one", revision, spec, dict(secrets)), Assignment(request=Request(task=task))
        turn = threads.submit(supervise, pool, profile, assignment, host, alone=alone)
        host.ending = lambda: turn.result(60)
        return host

    with ThreadPoolExecutor(8) as threads:
        yield start
        for host in hosts:
            host.stop = Stop(Reason.CANCELLED)
            host.unblocked.set()
