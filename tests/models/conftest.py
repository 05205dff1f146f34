import pytest

from molecule_runtime.models import retrying
from tests.runtime.conftest import name, server  # noqa: F401


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(retrying, "FIRST_WAIT_S", 0.001)
