import socket
import time
from email.utils import formatdate

import pytest

from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Input, Reply, Summary
from molecule_runtime.models.calling import retrying
from molecule_runtime.models.providers import provider_of
from molecule_runtime.scripted import Fault, Say, call
from tests.molecule_runtime.kit import Work, builtin, tool, until


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(retrying, "FIRST_WAIT_S", 0.001)


@pytest.mark.parametrize(
    "fault", [Fault(429), Fault(500), Fault(529), Fault.BREAK_OFF, Fault.END_EARLY, Fault.ERROR_INSIDE]
)
def test_a_passing_fault_is_ridden_out_and_half_a_reply_is_not_kept(server, name, fault):
    paid = []
    server.script = [Say("I will pay that now.", [call("pay")], faults=[fault]), "Paid."]
    work = Work(builtin(server, name, tool("pay", lambda: paid.append(1))))

    assert (work.run().result, paid) == ("Paid.", [1])
    assert [entry.text for entry in work.store.entries if isinstance(entry, Reply)] == ["I will pay that now.", "Paid."]
    assert [event for event, _ in work.audit.events] == ["back_off"]


def test_retry_after_is_honoured(server, name):
    times = []
    say = Say("Done.", faults=[Fault(429, retry_after=0.2)])
    server.script = lambda asked: times.append(time.monotonic()) or say

    assert Work(builtin(server, name)).run().result == "Done."
    assert times[1] - times[0] >= 0.2


@pytest.mark.parametrize("as_date", [False, True])
def test_a_long_retry_after_ends_the_turn_and_keeps_the_work(server, name, as_date):
    wait = formatdate(time.time() + 600, usegmt=True) if as_date else 600
    server.script = [Say("Done.", faults=[Fault(429, "Slow down.", retry_after=wait)])]
    work = Work(builtin(server, name))

    ending = work.run()

    assert (ending.reason, ending.retry_after) == (Reason.UNAVAILABLE, pytest.approx(600, abs=60))
    assert (ending.detail, ending.clean) == ("The model scripted answered 429: Slow down.", True)
    assert work.run().result == "Done."


@pytest.mark.parametrize("retry_after", [None, "soon", "nan", "-5"])
def test_a_model_that_stays_down_ends_the_turn_as_unavailable(server, retry_after):
    server.script = [Fault(503, retry_after=retry_after)]

    ending = Work(builtin(server, "openai:scripted")).run()

    assert (ending.reason, ending.retry_after, len(server.requests)) == (Reason.UNAVAILABLE, 0, 5)


def test_a_server_that_is_not_listening_is_unavailable(server, name):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        server.port = deaf.getsockname()[1]

        ending = Work(builtin(server, name)).run()

    assert ending.reason is Reason.UNAVAILABLE
    assert "The connection to the model scripted failed" in ending.detail


def test_a_stalled_stream_is_stopped_and_asked_again_by_the_next_turn(server, name):
    server.script = [Say("One two three four five six seven eight.", faults=[Fault.STALL])]
    work = Work(builtin(server, name))

    async def fall_silent(turn):
        await until(lambda: work.audit.streamed)
        turn.critic.clock = lambda: turn.critic.progressed + 600

    assert (work.run(fall_silent).reason, work.ending.clean) == (Reason.IDLE, True)
    assert work.run().reason is Reason.OK


def test_a_wrong_key_is_mendable_at_once_and_names_the_secret(server, name):
    agent = builtin(server, name)
    server.key = "another"

    ending = Work(agent).run()

    assert (ending.reason, len(server.refusals)) == (Reason.MENDABLE, 1)
    assert f"401: Incorrect API key provided. Check the secret {provider_of(name).upper()}_API_KEY" in ending.detail


@pytest.mark.parametrize(
    "fault",
    [Fault(400, "Why."), Fault(404, "Why."), *(Fault(s, "Why.", code="insufficient_quota") for s in (200, 429))],
)
def test_an_error_that_will_not_pass_ends_the_turn_at_once_in_the_providers_words(server, name, fault):
    server.script = [fault]

    ending = Work(builtin(server, name)).run()

    kind = Reason.ERROR if fault.status == 400 else Reason.MENDABLE
    assert (ending.reason, ending.detail.endswith(": Why.")) == (kind, True)
    assert [asked.task for asked in server.requests].count("Do it.") == 1


@pytest.mark.parametrize(
    ("media_type", "body", "said"),
    [
        ("text/html", "<h1>Log in</h1>", "sent text/html in place of a stream of events. Check"),
        ("application/json", '{"error": {"code": 402, "message": "No credit."}}', "its reply: No credit."),
    ],
)
def test_a_200_that_is_no_stream_is_no_success(server, name, media_type, body, said):
    async def handle(connection, *_):
        connection.start(200, media_type)
        await connection.send(body)
        await connection.send("")

    server._handle = handle

    ending = Work(builtin(server, name)).run()

    assert (ending.reason, said in ending.detail) == (Reason.MENDABLE, True)


def summarising(script):
    return lambda asked: "SUMMARY" if asked.system.startswith("Summarise") else script(asked)


def chat(exchanges, size):
    return [entry for n in range(exchanges) for entry in (Input(text=f"q{n} " + "x" * size), Reply(text=f"a{n}"))]


@pytest.mark.parametrize(("exchanges", "size"), [(10, 2000), (60, 2000), (1, 100_000)])
def test_a_conversation_that_outgrows_the_window_is_compacted(server, name, exchanges, size):
    server.script, server.window = summarising(lambda asked: "Done."), 4000
    work = Work(builtin(server, name), "The new task.", history=chat(exchanges, size))

    assert work.run().result == "Done."

    seen = "\n".join(message.text for message in server.requests[-1].messages)
    assert ("SUMMARY" in seen, "q0 " in seen, seen.endswith("The new task.")) == (True, False, True)
    assert f"a{exchanges - 1}" in seen
    summarised = "".join(asked.task for asked in server.requests[:-1])
    assert [n for n in range(exchanges) if f"q{n} " not in summarised + seen] == []
    assert "SUMMARY" not in "".join(work.audit.streamed)

    asked = len(server.requests)
    assert Work(work.agent, "Next.", history=work.history).run().result == "Done."
    assert len(server.requests) == asked + 1


def test_a_long_task_is_compacted_as_it_goes_and_keeps_its_wording(server, name):
    pages = []
    server.window = 4000
    server.script = summarising(
        lambda asked: Say(calls=[call("read"), call("read")], thinking="Next.") if len(pages) < 30 else "Done."
    )
    work = Work(builtin(server, name, tool("read", lambda: pages.append(1) or f"{len(pages):x>2000}")), "Read it all.")

    assert (work.run().result, len(pages)) == ("Done.", 30)

    summaries = [entry for entry in work.store.entries if isinstance(entry, Summary)]
    assert len(summaries) > 1
    assert all(summary.usage.input_tokens for summary in summaries)
    assert server.requests[-1].task.endswith("Read it all.")
    assert all("too long" in refusal or "context" in refusal for refusal in server.refusals)


def test_a_stated_window_is_kept_to_without_being_told(server):
    server.script, server.window = summarising(lambda asked: "Done."), 4000
    work = Work(builtin(server, "openai:scripted", context_window=4000), history=chat(60, 2000))

    assert (work.run().result, server.refusals) == ("Done.", [])


def test_a_task_too_long_for_any_compaction_fails_and_says_so(server, name):
    server.script, server.window = summarising(lambda asked: "Done."), 4000

    assert "alone are too long for the model" in Work(builtin(server, name), "x" * 50_000).run().detail
