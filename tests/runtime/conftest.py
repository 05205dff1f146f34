import pytest

from molecule_runtime.scripted import ScriptedModel


@pytest.fixture
def server():
    with ScriptedModel() as server:
        yield server


@pytest.fixture(params=["openai:scripted", "anthropic:scripted"])
def name(request):
    """A model's name, once for each protocol."""
    return request.param
