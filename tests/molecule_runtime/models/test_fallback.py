import pytest

from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models import fallback
from molecule_runtime.scripted import Fault, Say, call
from tests.molecule_runtime.kit import Work, builtin, tool

FIRST, SECOND = "openai:first", "anthropic:second"
STEPS = [*(Say(calls=[call("pay", n=n)], thinking="Hmm.") for n in range(2)), "Paid."]
NO_CREDIT = Fault(429, "No credit.", code="insufficient_quota")


@pytest.fixture
def paid():
    return []


@pytest.fixture
def work(server, paid):
    server.script = STEPS
    pay = tool("pay", lambda n: paid.append(n))
    return Work(builtin(server, FIRST, pay, fallback_models=[SECOND], model_options={"seed": 7}))


def makers(work):
    return [entry.model for entry in work.store.entries if isinstance(entry, Reply)]


@pytest.mark.parametrize(
    "fault", [Fault(503), Fault(429, retry_after=600), Fault.BREAK_OFF, Fault(401), Fault(404), NO_CREDIT]
)
def test_the_next_model_takes_the_step_and_the_first_is_left_alone_meanwhile(server, work, paid, fault):
    server.scripts = {"first": lambda asked: STEPS[0] if asked.task == "Do it." and not asked.step else fault}

    assert (work.run().result, paid, makers(work)) == ("Paid.", [0, 1], [FIRST, SECOND, SECOND])
    assert [asked.step for asked in server.requests if (asked.model, asked.task) == ("first", "Do it.")] == [0, 1]
    assert [(name, said["model"], said["after"]) for name, said in work.audit.events] == [("fallback", SECOND, FIRST)]
    assert "seed" not in server.requests[-1].body


def test_the_first_model_is_tried_again_later(server, work, monkeypatch):
    monkeypatch.setattr(fallback, "COOLDOWN_S", 0)
    server.scripts = {"first": [Fault(503), *STEPS[1:]]}

    assert (work.run().result, makers(work)) == ("Paid.", [SECOND, FIRST, FIRST])


def test_a_fault_of_the_work_goes_to_no_other_model(server, work):
    server.scripts = {"first": [Fault(400, "Bad input.")]}

    assert (work.run().reason, {asked.model for asked in server.requests}) == (Reason.ERROR, {"first"})


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (Fault(503, "Down."), NO_CREDIT, Reason.UNAVAILABLE),
        (NO_CREDIT, Fault(503, "Down."), Reason.UNAVAILABLE),
        (Fault(503, "Down."), Fault(400, "Bad."), Reason.UNAVAILABLE),
        (NO_CREDIT, Fault(401, "Who?"), Reason.MENDABLE),
    ],
)
def test_when_every_model_fails_the_work_waits_if_one_may_come_back(server, work, first, second, reason):
    server.scripts = {"first": [first], "second": [second]}

    ending = work.run()

    assert (ending.reason, first.message in ending.detail, second.message in ending.detail) == (reason, True, True)
