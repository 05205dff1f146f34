import asyncio

import pytest

from molecule_runtime import ModelError, tool
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Fault, Say, call
from tests.molecule_runtime.adapters.python.kit import Function

MODEL = "openai-chat:scripted"

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("python")]  # the model library is slow to import


@pytest.fixture
def server(server, monkeypatch):
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)
    return server


def test_code_may_ask_as_often_as_it_likes_and_no_answer_is_asked_for_twice(server):
    server.script = lambda asked: f"{asked.system} {asked.messages[-1].text}"

    async def main(model):
        equal = await asyncio.gather(*(model.aask("a", stream=False) for _ in range(8)))
        return [*set(equal), model.ask([{"role": "system", "content": "Be brief."}, "b"])]

    work = Function(main, model=MODEL, config={"max_steps": 2})

    assert work.answer() == work.answer() == '["Be useful. a","Be brief. b"]'
    assert (len(server.requests), "".join(work.audit.streamed)) == (9, "Be brief. b")


def test_a_model_that_goes_round_in_circles_is_stopped(server):
    @tool
    def look() -> str:
        """Look."""
        return "nothing"

    def main(task, model, tools):
        tools.add(look)
        messages = [task]
        while (reply := model.chat(messages, tools=tools)).calls:
            messages += [reply, *map(tools.run, reply.calls)]

    server.script = lambda asked: Say(calls=[call("look")])

    ending = Function(main, model=MODEL).run()

    assert (ending.reason, "called look 6 times" in ending.detail) == (Reason.KILLED, True)


def test_code_catches_a_refusal_but_not_an_outage(server):
    def main(model):
        try:
            model.ask("rude")
        except ModelError as error:
            try:
                return [str(error).endswith("Refused."), model.ask("polite")]
            except Exception:
                return "swallowed"

    outage = [Fault(503, "Overloaded.", retry_after=600)]
    server.script = lambda asked: (
        Fault(400, "Refused.") if asked.messages[-1].text == "rude" else outage.pop() if outage else "Yes."
    )
    work = Function(main, model=MODEL)

    assert work.run().reason is Reason.UNAVAILABLE
    assert (work.answer(), len(server.requests)) == ('[true,"Yes."]', 3)


def test_a_fallback_model_answers_and_a_reply_that_is_cut_off_is_continued(server):
    server.scripts["scripted"] = [Fault(402, "No credit.")]
    server.scripts["spare"] = lambda asked: (
        "two." if asked.messages[-1].text != "Count." else Say("One, ", stop="length")
    )
    work = Function(lambda model: model.ask("Count."), model=MODEL, config={"fallback_models": ["openai-chat:spare"]})

    assert work.answer() == "One, two."


def test_history_holds_the_functions_answers_and_not_what_it_asked_its_model(server):
    server.script = ["positive"]
    first = Function(lambda model: f"It is {model.ask('Classify.')}.", task="Nice day.", model=MODEL)
    first.answer()

    answer = Function(lambda history: [f"{m['role']}: {m['content']}" for m in history], history=first.history).answer()

    assert answer == '["user: Nice day.","assistant: It is positive."]'


def test_only_code_that_calls_the_model_needs_one():
    ending = Function(lambda model: model.ask("Hello?")).run()

    assert (ending.reason, "model" in ending.detail) == (Reason.MENDABLE, True)
