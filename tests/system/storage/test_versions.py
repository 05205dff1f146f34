import shutil
import threading

import pytest

from delegations import ledger
from delegations.executors.worker.running import run_turn
from molecule_runtime.kernel.ending import Reason
from tests.harness.deploying import Deployer
from tests.harness.turns import claim
from workspaces.setup import versions

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]


def test_a_version_comes_from_s3_whose_outage_is_passing(use_s3, seaweed, api, tmp_path, monkeypatch, settings):
    use_s3()
    settings.STORAGE_PATIENCE_S = 0
    monkeypatch.setenv("MOLECULE_CACHE_DIR", str(tmp_path / "cache"))
    workspace = Deployer(api, tmp_path / "agent")("one")
    shutil.rmtree(tmp_path / "cache")
    ledger.submit(workspace.id, "work")

    with seaweed.unreachable():
        assert run_turn(claim(workspace), None, threading.Event()).reason is Reason.UNAVAILABLE
    assert (versions.fetch(workspace.live_version) / "system-prompt.md").read_text() == "one"
