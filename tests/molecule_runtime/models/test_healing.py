"""The servers here refuse in words that say nothing, so that no test passes by a known wording."""

import json
from itertools import pairwise

import pytest

from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import FileRef, Input, Reply, Summary
from molecule_runtime.scripted import Fault, Say, call
from tests.molecule_runtime.kit import Files, Work, builtin, tool
from tests.molecule_runtime.models.raw import chat, intercept, once, refusing

GPT = "openai:scripted"
PNG = b"\x89PNG\r\n\x1a\n pixels"
CAT = FileRef(id="f1", name="cat.png", media_type="image/png")


def summarising(script):
    return lambda asked: "SUMMARY" if asked.system.startswith("Summarise") else script(asked)


def long_chat(exchanges=10, size=2000, model=GPT):
    pairs = [(Input(text=f"q{n} " + "x" * size), Reply(text=f"a{n}", model=model)) for n in range(exchanges)]
    return [entry for pair in pairs for entry in pair]


def healed(work):
    return [said["how"] for name, said in work.audit.events if name == "healed"]


def summaries(work):
    return [entry for entry in work.store.entries if isinstance(entry, Summary)]


def seen(server):
    return "\n".join(message.text for message in server.requests[-1].messages)


def after(earlier, task, **more):
    return Work(earlier.agent, task, history=earlier.history, **more)


@pytest.mark.parametrize(
    ("status", "body", "headers"),
    [
        (400, None, None),
        (413, None, None),
        (422, {"detail": "Nein."}, None),
        (429, {"error": {"message": "Limit 3,000, Requested 5,200."}}, None),
        (429, None, {"retry-after": "60", "x-ratelimit-limit-tokens": "3000"}),
    ],
)
def test_an_overflow_in_any_wording_is_cured_by_a_summary(server, name, status, body, headers):
    server.script = summarising(lambda asked: "Done.")
    refusing(server, lambda request: len(request) > 12_000, status, body, headers)
    work = Work(builtin(server, name), "The new task.", history=long_chat(model=name))

    assert work.run().result == "Done."
    assert ("SUMMARY" in seen(server), "a9" in seen(server)) == (True, True)
    assert healed(work) == ["summarised the older part"]
    summarised = "".join(asked.task for asked in server.requests if asked.system.startswith("Summarise"))
    assert [n for n in range(10) if f"a{n}" not in summarised + seen(server)] == []


@pytest.mark.parametrize(("status", "said"), [(429, "Too many tokens."), (500, "No.")])
def test_a_fault_that_looks_passing_costs_a_summary_only_when_it_outlasts_a_minute(server, status, said):
    server.script = summarising(lambda asked: "Done.")
    refusing(server, lambda request: len(request) > 18_000, status, {"error": {"message": said}})
    work = Work(builtin(server, GPT), history=long_chat())

    assert (work.run().reason, work.ending.retry_after, summaries(work)) == (Reason.UNAVAILABLE, 60, [])
    assert (work.run().result, healed(work)) == ("Done.", ["summarised the older part"])


def test_a_minute_whose_tokens_are_spent_costs_no_summary(server):
    server.script = summarising(lambda asked: "Done.")
    said = {"error": {"message": "Tokens per min: Limit 30000, Used 27000, Requested 5200."}}
    refusing(server, lambda request: len(request) > 12_000, 429, said)
    work = Work(builtin(server, GPT), history=long_chat())

    assert ([work.run().reason for _ in range(2)], summaries(work)) == ([Reason.UNAVAILABLE] * 2, [])


def test_a_refusal_that_does_not_come_again_costs_no_summary(server):
    server.script = summarising(lambda asked: "Done.")
    intercept(server, once((400, {"error": {"message": "Provider returned error"}})))
    work = Work(builtin(server, GPT), history=long_chat())

    assert (work.run().result, summaries(work), healed(work)) == ("Done.", [], [])


@pytest.mark.parametrize("said", ["No.", "It exceeds the context length."])
def test_summaries_that_did_not_help_are_withdrawn(server, said):
    server.script = summarising(lambda asked: "Done.")
    refusing(server, lambda request: "Be useful." in request and "ODD" in request, body={"error": {"message": said}})
    odd = Work(builtin(server, GPT), "ODD", history=long_chat())
    assert (odd.run().reason, bool(summaries(odd)), healed(odd)) == (Reason.ERROR, True, [])
    del server._handle

    assert after(odd, "Hi.").run().result == "Done."
    assert ([n for n in range(10) if f"q{n} " not in seen(server)], "SUMMARY" in seen(server)) == ([], False)


@pytest.mark.parametrize("instead", [Say("No.", refused=True), Say("On it.", [call("pay")])])
def test_a_model_that_will_not_summarise_loses_nothing(server, instead):
    server.script, server.window = [instead], 4000
    work = Work(builtin(server, GPT), history=long_chat())

    assert (work.run().reason, summaries(work)) == (Reason.ERROR, [])


@pytest.mark.parametrize("fault", [Fault(429, "Too many tokens."), Fault(500), Fault(400), Fault(403), Fault(404)])
def test_a_fault_that_meets_every_request_costs_the_conversation_nothing(server, fault):
    server.script = [fault]
    work = Work(builtin(server, GPT), history=long_chat(), files=[CAT], ports={"files": Files(f1=PNG)})

    kinds = {429: Reason.UNAVAILABLE, 500: Reason.UNAVAILABLE, 403: Reason.MENDABLE, 404: Reason.MENDABLE}
    assert work.run().reason is kinds.get(fault.status, Reason.ERROR)
    assert (healed(work), list(work.store.entries)) == ([], [])


def test_an_outage_that_meets_only_real_work_leaves_out_no_result(server, name):
    server.script = [Say(calls=[call("pay")], thinking="Hmm."), Fault(500)]
    work = Work(builtin(server, name, tool("pay", lambda: "PAID")))
    assert work.run().reason is Reason.UNAVAILABLE
    server.script = ["Done."]

    assert (work.run().result, healed(work), server.requests[-1].results) == ("Done.", [], ["PAID"])
    assert server.requests[-1].messages[1].thinking == "Hmm."


@pytest.mark.parametrize("status", [400, 403])
def test_a_filtered_message_fails_alone_and_the_rest_is_kept_word_for_word(server, name, status):
    server.script = ["Hello."]
    requests = refusing(server, lambda request: "FLAGGED" in request, status)
    first = Work(builtin(server, name), "My name is Bo.")
    first.run()
    flagged = after(first, "FLAGGED")
    assert (flagged.run().reason, "No." in flagged.ending.detail, summaries(flagged)) == (Reason.ERROR, True, [])

    third = after(flagged, "Who am I?")
    assert (third.run().result, healed(third)) == ("Hello.", ["left out 1 earlier text"])
    assert "My name is Bo." in seen(server)

    requests.clear()
    assert (after(third, "And now?").run().result, len(requests)) == ("Hello.", 1)
    assert after(third, "FLAGGED").run().reason is Reason.ERROR


@pytest.mark.parametrize("reason", ["content_filter", "content_filter: PROHIBITED_CONTENT"])
def test_a_filter_that_answers_with_an_empty_reply_is_healed_too(server, reason):
    server.script = ["Hello."]
    intercept(server, lambda _, body: chat(finish=reason) if "FLAGGED" in json.dumps(body) else None)
    flagged = Work(builtin(server, GPT), "FLAGGED")

    assert "refused the request" in flagged.run().detail
    assert after(flagged, "Hi.").run().result == "Hello."


def test_a_model_that_refused_once_is_not_shown_that_message_if_it_refuses_again(server, name):
    server.script = lambda asked: Say("No.", refused=True) if "FLAGGED" in repr(asked.messages) else "Hello."
    flagged = Work(builtin(server, name), "FLAGGED")

    assert flagged.run().reason is Reason.ERROR
    assert after(flagged, "Hi.").run().result == "Hello."


def test_a_filtered_result_is_left_out_and_its_call_is_not_repeated(server, name):
    fetched = []
    server.script = [Say(calls=[call("fetch"), call("clock")]), "Done."]
    refusing(server, lambda request: "FLAGGED" in request)
    work = Work(
        builtin(server, name, tool("fetch", lambda: fetched.append(1) or "FLAGGED"), tool("clock", lambda: "Noon"))
    )

    assert (work.run().result, fetched) == ("Done.", [1])
    assert ["left out" in result for result in server.requests[-1].results] == [True, False]
    assert sorted(work.results) == [("ok", "FLAGGED"), ("ok", "Noon")]


def test_a_text_that_was_once_taken_and_is_now_refused_is_found(server):
    server.script = summarising(lambda asked: "Hello.")
    refusing(server, lambda request: "q0 " in request)
    work = Work(builtin(server, GPT), history=long_chat(3, 10))

    assert (work.run().result, summaries(work), "q1 " in seen(server)) == ("Hello.", [], True)


def test_one_result_that_is_too_large_is_shortened(server):
    server.script = [Say(calls=[call("read")]), "Done."]
    refusing(server, lambda request: len(request) > 20_000)
    work = Work(builtin(server, GPT, tool("read", lambda: f"START{'x' * 60_000}END")))

    assert (work.run().result, healed(work)) == ("Done.", ["shortened 1 earlier text"])
    [result] = server.requests[-1].results
    assert (result[:5], result[-3:], len(work.results[0][1])) == ("START", "END", 60_008)


@pytest.mark.parametrize("status", [400, 404, 413, 500])
def test_an_image_that_a_server_refuses_is_left_out_and_the_model_is_told(server, name, status):
    server.script, ports = ["Hello."], {"files": Files(f1=PNG)}
    requests = refusing(server, lambda request: "base64" in request, status)
    first = Work(builtin(server, name), files=[CAT], ports=ports)

    assert (first.run().result, healed(first)) == ("Hello.", ["left out the images cat.png"])
    assert "cannot be shown cat.png" in seen(server)
    requests.clear()
    assert (after(first, "Hi.", ports=ports).run().result, len(requests)) == ("Hello.", 1)


def test_an_image_is_shown_again_to_another_model(server):
    server.scripts, ports = (
        {"blind": lambda asked: Fault(400) if asked.messages[0].images else "Hm."},
        {"files": Files(f1=PNG)},
    )
    server.script = ["A cat."]
    first = Work(builtin(server, "openai:blind"), files=[CAT], ports=ports)
    first.run()

    Work(builtin(server, "openai:seeing"), history=first.history, ports=ports).run()

    assert server.requests[-1].messages[0].images


@pytest.mark.parametrize("change", ["prompt", "tools", "history"])
def test_thinking_that_became_void_is_dropped_and_new_thinking_goes_back(server, change):
    model, add = "anthropic:claude-fable-5-1", tool("add", lambda: 3)
    server.script = summarising(
        lambda asked: Say("3", thinking="So.") if asked.step else Say(calls=[call("add")], thinking="Hmm.")
    )
    first = Work(builtin(server, model, add), history=long_chat(model=model))
    assert (first.run().result, server.refusals) == ("3", [])

    agent = builtin(
        server,
        model,
        add,
        *[tool("more", str)] * (change == "tools"),
        context_window=8000 if change == "history" else None,
    )
    agent.spec.system_prompt += " And brief." * (change == "prompt")
    second = Work(agent, "Again.", history=first.history)

    assert (second.run().result, healed(second)) == ("3", ["left out earlier thinking"])
    assert ([m.thinking for m in server.requests[-1].messages if m.thinking], len(server.refusals)) == (
        ["Hmm."],
        1 + (change == "history"),
    )


@pytest.mark.parametrize("status", [400, 500])
def test_a_template_that_needs_roles_to_alternate_gets_nudges_and_summaries(server, status):
    def template(_, body):
        roles = [message["role"] for message in body["messages"]]
        return (status, {}) if {("user", "user"), ("tool", "user")} & set(pairwise(roles)) else None

    intercept(server, template)
    server.script = summarising(lambda asked: "Fine." if "keep calling" in asked.task else Say(calls=[call("look")]))
    nudged = Work(builtin(server, GPT, tool("look", str)))
    assert (nudged.run().result, healed(nudged)) == ("Fine.", ["made the roles alternate"])

    server.script, server.window = summarising(lambda asked: "Done."), 1200
    summarised = Work(builtin(server, GPT), "The new task.", history=long_chat(1, 10_000))
    assert (summarised.run().result, "SUMMARY" in seen(server), "The new task." in seen(server)) == (
        "Done.",
        True,
        True,
    )


def test_one_tool_that_a_server_refuses_is_left_out_until_it_is_mended(server, name):
    server.script = ["Done."]
    refusing(server, lambda request: "prefixItems" in request)
    odd = Tool("odd", "Odd.", {"type": "object", "properties": {"pair": {"type": "array", "prefixItems": []}}}, None)
    first = Work(builtin(server, name, odd, tool("plain", str)))

    assert (first.run().result, healed(first)) == ("Done.", ["left out the tools odd"])
    assert [offered in server.requests[-1].tools for offered in ("odd", "plain")] == [False, True]
    Work(builtin(server, name, tool("odd", str)), history=first.history).run()
    assert "odd" in server.requests[-1].tools


def test_a_server_that_takes_no_tools_at_all_fails_in_its_own_words(server):
    server.script = ["Done."]
    refusing(server, lambda request: '"tools"' in request, body={"error": {"message": "It does not support tools."}})

    assert Work(builtin(server, GPT)).run().detail.endswith("It does not support tools.")


def test_the_tokens_of_trial_requests_are_counted(server):
    server.script = [Say("Hello.", tokens=(10, 1))]
    refusing(server, lambda request: "base64" in request)

    ending = Work(builtin(server, GPT), files=[CAT], ports={"files": Files(f1=PNG)}).run()

    assert ending.usage.input_tokens == 10 * len(server.requests) > 10


@pytest.mark.parametrize(("options", "reply"), [({}, 1024), ({"max_tokens": 1500}, 1500)])
@pytest.mark.parametrize("word", ["word ", "語"])
def test_a_window_holds_the_tools_and_the_reply_too(server, options, reply, word):
    read = []
    server.script = summarising(lambda asked: Say(word * 150, [call("read")]) if len(read) < 20 else "Done.")
    wordy = Tool("wordy", "It does much. " * 200, {"type": "object"}, None)
    agent = builtin(
        server,
        GPT,
        wordy,
        tool("read", lambda: read.append(1) or len(read)),
        context_window=4096,
        model_options=options,
    )

    assert Work(agent).run().result == "Done."

    sizes = [len(json.dumps(asked.body, ensure_ascii=False).encode()) // 4 for asked in server.requests]
    assert 1500 < max(sizes) <= 4096 - reply


def test_a_model_that_is_known_is_kept_to_its_window(server):
    server.script, server.window = summarising(lambda asked: "Done."), 8192
    work = Work(builtin(server, "openai:gpt-4"), history=long_chat(30))

    assert (work.run().result, server.refusals, bool(summaries(work))) == ("Done.", [], True)


def test_tools_that_alone_exceed_a_stated_window_fail_with_the_figures(server):
    wordy = Tool("wordy", "It does much. " * 2000, {"type": "object"}, None)

    ending = Work(builtin(server, GPT, wordy, context_window=4096)).run()

    assert ("context_window is 4096" in ending.detail, server.requests) == (True, [])
