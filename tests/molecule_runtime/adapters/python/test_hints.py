"""What code gets that guesses at a spelling."""

import importlib
from multiprocessing.pool import ThreadPool

import pytest

from molecule_runtime import current_call, step
from molecule_runtime.kernel import Reason
from tests.molecule_runtime.adapters.python.kit import Function


def fetch():
    return "page"


def store():
    return "stored"


async def awaits_a_sync_step():
    return await step("fetch", fetch)


def opens_a_step():
    with step("fetch"):
        pass


def warnings(work):
    return [payload["why"] for name, payload in work.audit.events if name == "warning"]


@pytest.mark.parametrize(
    ("guess", "spelling"),
    [
        (lambda: f"got {step(fetch)}", 'step("fetch", fetch)'),
        (lambda: "got " + step(fetch), 'step("name", function, *args)'),
        (lambda: step(name="fetch", fn=fetch), 'step("name", function, *args)'),
        (lambda: step("fetch", fetch()), 'step("name", function, *args)'),
        (opens_a_step, "@step"),
        (awaits_a_sync_step, "only if its function is async"),
        (lambda context: context.task, "def main(task, tools, model)"),
        (lambda model: model("hi"), "model.ask("),
        (lambda tools: tools.list_peers(), "tools.call("),
        (lambda: current_call().tools, "tools.call("),
        (lambda: importlib.import_module("molecule_runtime").call_tool, "tools.call("),
    ],
)
def test_a_wrong_guess_is_shown_the_right_spelling(guess, spelling):
    ending = Function(guess).run()

    assert ending.reason is Reason.ERROR
    assert spelling in ending.detail


def test_a_step_that_was_made_in_place_of_being_called_is_warned_of():
    def main():
        @step
        def undo(): ...

        step(store)
        return step(fetch)()

    (work := Function(main)).answer()

    assert [warning.split()[0] for warning in warnings(work)] == ["step(store)"]


def test_a_step_on_a_thread_from_before_the_turn_is_warned_of():
    with ThreadPool(1) as pool:
        (work := Function(lambda: pool.apply(step, ["fetch", fetch]))).answer()

    assert [warning.partition(":")[0] for warning in warnings(work)] == ["The step fetch was not recorded"]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda: step(lambda: fetch()), lambda: step(lambda: store())),
        (lambda: step(lambda: len("a")), lambda: step(lambda: len("bb"))),
        (lambda task, n=1: step(lambda: abs(n)), lambda task, n=2: step(lambda: abs(n))),
    ],
)
def test_a_new_lambda_does_not_get_the_value_of_another(before, after):
    (work := Function(before)).answer()
    assert work.answer()

    assert "no longer matches its record" in work.deploy(after).run().detail


def test_the_function_itself_has_a_current_call():
    work = Function(lambda: [current_call().idempotency_key, current_call().workdir.is_dir()])

    assert work.answer() == work.answer()
