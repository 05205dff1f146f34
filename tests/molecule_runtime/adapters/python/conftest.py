import pytest

from molecule_runtime.adapters.python import execution


@pytest.fixture(autouse=True)
def settles_soon(monkeypatch):
    monkeypatch.setattr(execution, "SETTLE_S", 0.05)
