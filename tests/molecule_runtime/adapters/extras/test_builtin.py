import pytest

from molecule_runtime.conformance import Conformance

pytestmark = pytest.mark.xdist_group("builtin")  # so that one process pays for the imports


class TestBuiltinOverChatCompletions(Conformance):
    runtime = "builtin"


class TestBuiltinOverMessages(Conformance):
    runtime = "builtin"
    model = "anthropic:scripted"


class TestBuiltinOverResponses(Conformance):
    runtime = "builtin"
    model = "openai-responses:scripted"
