from molecule_runtime.conformance import Conformance


class TestBuiltinOverChatCompletions(Conformance):
    runtime = "builtin"


class TestBuiltinOverMessages(Conformance):
    runtime = "builtin"
    model = "anthropic:scripted"


class TestBuiltinOverResponses(Conformance):
    runtime = "builtin"
    model = "openai-responses:scripted"
