"""That we speak rightly to a real server, over each of its protocols. It shows nothing about a model's skill."""

import base64
import os
import signal

import pytest

from tests.harness import wait_until
from tests.system.real_model.llama import WINDOW

QUESTION = "Days from 2024-01-01 to 2025-01-01?"
PIXEL = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)

# The server computes on one core, so each half of the tests has a process and a server of its own. The halves are
# fixed, since what the server has cached may change its words.
first_half, second_half = pytest.mark.xdist_group("first"), pytest.mark.xdist_group("second")
# The longer tests leave out `llamacpp:`, which is chat completions too.
each_protocol_once = pytest.mark.parametrize("assistant", ["openai", "anthropic", "openai-responses"], indirect=True)
LONG = [pytest.param(protocol, marks=pytest.mark.long) for protocol in ("anthropic", "openai-responses")]
one_protocol_in_ci = pytest.mark.parametrize("assistant", ["openai", *LONG], indirect=True)


@first_half
def test_an_agent_calls_its_tool_and_streams_an_answer_whose_tokens_are_counted(assistant):
    done = assistant.ask(QUESTION)

    assert "366" in done["result"]
    assert assistant.tool_calls == ["2024-01-01 2025-01-01"]
    assert assistant.steps(done["id"]) == [("reply", 1), ("started", 1), ("result", 1), ("reply", 1)]
    streamed = "".join(output["text"] for output in assistant.events(done["id"], "DELEGATION_OUTPUT"))
    assert streamed.strip() == done["result"].strip()
    # Each of the two prompts fills over a third of the window, also when the server has most of it in its cache.
    assert 2 * WINDOW / 3 < done["usage"]["input_tokens"] < 2 * WINDOW
    assert 20 < done["usage"]["output_tokens"] < 100


@first_half
def test_a_worker_that_is_killed_after_the_tool_call_does_not_cause_a_second_one(assistant, llama, up):
    assistant.hold_file.touch()
    delegation = assistant.send(QUESTION)
    wait_until(lambda: assistant.tool_calls, timeout=60)
    llama.freeze()  # so that the answer cannot come before the kill
    assistant.hold_file.unlink()
    wait_until(lambda: ("result", 1) in assistant.steps(delegation))

    os.kill(up.pid_of("worker-1"), signal.SIGKILL)
    wait_until(lambda: up.client.get(f"/delegations/{delegation}").json()["turns"] == 2, timeout=60)
    llama.thaw()

    assert "366" in assistant.completed(delegation)["result"]
    assert assistant.tool_calls == ["2024-01-01 2025-01-01"]
    assert assistant.steps(delegation) == [("reply", 1), ("started", 1), ("result", 1), ("reply", 2)]


@first_half
@each_protocol_once
def test_the_server_takes_a_follow_up_with_nothing_left_out(assistant):
    first = assistant.ask(QUESTION)

    second = assistant.ask("Days from 2023-03-01 to 2023-03-20?", context_id=first["context_id"])

    assert assistant.steps(second["id"]) == assistant.steps(first["id"])
    assert assistant.events(second["id"], "DELEGATION_NOTE") == []
    assert second["usage"]["input_tokens"] > first["usage"]["input_tokens"] + first["usage"]["output_tokens"]


@second_half
@one_protocol_in_ci
def test_an_image_that_the_server_cannot_take_spoils_neither_its_message_nor_the_next(assistant, up):
    [image] = up.client.post("/files", files={"files": ("dot.png", PIXEL, "image/png")}).raise_for_status().json()

    first = assistant.ask(QUESTION, files=[image["id"]])
    assistant.ask("Days from 2023-03-01 to 2023-03-20?", context_id=first["context_id"])


@second_half
@one_protocol_in_ci
def test_a_conversation_that_outgrows_the_window_goes_on(assistant):
    # Either message fits beside the system prompt, and both do not. Reading is quick, where writing is slow.
    filler = "We are planning the calendar for the office. "
    assistant.ask(filler * 16 + QUESTION, context_id="long")

    second = assistant.ask(filler * 6 + "Days from 2023-03-01 to 2023-03-20?", context_id="long")

    assert ("summary", 1) in assistant.steps(second["id"])
    assistant.ask("Days from 2022-05-01 to 2022-05-09?", context_id="long")
