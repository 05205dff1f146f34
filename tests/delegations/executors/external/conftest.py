import pytest

from delegations.executors.external import tracking
from tests.delegations.executors.external.kit import FakeAgent


@pytest.fixture(autouse=True)
def _loopback_and_no_pauses(settings, monkeypatch):
    settings.ALLOWED_NETWORKS = ["127.0.0.0/8"]
    monkeypatch.setattr(tracking, "FIRST_POLLS_S", ())


@pytest.fixture
def serve():
    agents = []

    def serve(answer, port=0):
        agents.append(FakeAgent(answer, port))
        return agents[-1]

    yield serve
    for agent in agents:
        agent.stop()
