import os
import re

import pytest

from molecule_runtime.scripted import ScriptedModel


@pytest.fixture
def server(monkeypatch):
    for variable in list(os.environ):  # the official clients, which run in this process, would read them
        if re.match(r"(?i)openai_|anthropic_|otel_|\w+_proxy$", variable):
            monkeypatch.delenv(variable)
    with ScriptedModel() as server:
        yield server


@pytest.fixture(params=["openai:scripted", "openai-responses:scripted", "anthropic:scripted"])
def name(request):
    """A model's name, once for each protocol."""
    return request.param
