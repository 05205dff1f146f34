"""Checks why a reply stopped. Only a reason that is listed as finished makes an answer, or lets calls run."""

from collections.abc import Sequence
from itertools import takewhile

from molecule_runtime.kernel import Failure, Reason, Stop
from molecule_runtime.kernel.transcript import Entry, Reply
from molecule_runtime.models.response.faults import Overflow, Passing, Rejected

CALLING = {"tool_calls", "tool_call", "tool_use", "function_call", "function_calls"}
FINISHED = {"stop", "end_turn", "stop_sequence", "completed", "complete", "eos", "eos_token", *CALLING}
TOKEN_LIMIT = {"length", "max_tokens", "max_output_tokens", "model_context_window_exceeded", "model_length"}
REFUSAL = {"refusal", "content_filter", "content_filtered", "guardrail_intervened", "safety", "recitation"}
REFUSAL |= {"blocklist", "prohibited_content", "spii", "sensitive"}
BAD_CALL = {"schema_enforcement_failed", "malformed_function_call", "unexpected_tool_call", "malformed_tool_use"}
PAUSE = {"pause_turn"}

# What `Reply.native["stop"]` holds. `native["go_on"]`, if there, is what the model is told next.
CUT_OFF = "cut_off"  # its text is the start of the answer
UNFINISHED = "calls_cut_off"  # nothing of it counts
REFUSED = "refused"

GO_ON = {
    CUT_OFF: "Your reply was cut off by the token limit. Go on from exactly where it stopped, and repeat nothing.",
    UNFINISHED: "Your reply was cut off by the token limit, so none of its tool calls ran. Make smaller ones.",
}
EMPTY_TOKENS = 16  # an empty reply that took more has lost something: Ollama drops a call that it cannot parse
CONTINUATIONS = 3  # in a row


def check_stop(reply: Reply, reason: str) -> Reply:
    """Return the reply as it is to be stored. Raises `Passing` for one that is broken, and must be asked for again."""
    known = reason.lower()
    if ": " in known:  # as Gemini has it over chat completions, such as "content_filter: OTHER"
        known = next((word for word in known.split(": ") if word in REFUSAL | BAD_CALL), known)
    if known in CALLING and not reply.calls:
        return bad_call(reply, f"The reply stopped for {reason}, but held no call.")
    if known in FINISHED:
        written = reply.usage.output_tokens - reply.usage.thinking_tokens
        lost = not (reply.text or reply.calls) and written > EMPTY_TOKENS
        return bad_call(reply, "The reply held neither text nor a call that could be read.") if lost else reply
    if known == "model_context_window_exceeded" and not reply.text:
        raise Overflow(f"The model {reply.model} had no room to reply: {reason}.", usage=reply.usage)
    if known in TOKEN_LIMIT:  # the arguments of a call may be incomplete, and still be valid JSON
        return _stopped(reply, stop=UNFINISHED if reply.calls else CUT_OFF)
    if known in REFUSAL and not (reply.text or reply.calls or reply.usage.output_tokens):
        raise Rejected(f"The filter of the model {reply.model} refused the request: {reason}.", usage=reply.usage)
    if known in REFUSAL:
        return _stopped(reply, stop=REFUSED)
    if known in BAD_CALL:
        return bad_call(reply, reason)
    if known in PAUSE:
        go_on = "Your turn was paused, and none of its tool calls ran. Go on, and then give your whole answer."
        return _stopped(reply, stop=UNFINISHED, go_on=go_on, why=reason)
    why = f"stopped with the reason {reason!r}" if reason else "ended before it was complete"
    raise Passing(f"The reply of the model {reply.model} {why}.", usage=reply.usage)


def bad_call(reply: Reply, said: str) -> Reply:
    """Make a reply that shows the model what its server said of its call."""
    go_on = f"Your tool call was not valid, so it did not run. The server said: {said}\nCorrect it, and go on."
    return _stopped(reply, stop=UNFINISHED, go_on=go_on, why=said)


def follow_up(reply: Reply) -> str:
    """Return what the model is told after this reply, if it has to do it again or continue it."""
    return str(reply.native.get("go_on") or GO_ON.get(reply.native.get("stop", ""), ""))


def answer_in(entries: Sequence[Entry]) -> str | None:
    """Return the model's answer, or None while it has more to do. Raises when there will be none."""
    replies = [entry for entry in reversed(entries) if isinstance(entry, Reply)]
    if not replies or replies[0].calls:
        return None
    last, *earlier = replies
    begun = takewhile(lambda reply: reply.native.get("stop") == CUT_OFF, earlier)
    text = "".join(reversed([last.text, *(reply.text for reply in begun)]))
    if "stop" not in last.native:
        return text
    in_a_row = sum(1 for _ in takewhile(lambda reply: "stop" in reply.native, replies))
    if last.native["stop"] != REFUSED and in_a_row <= CONTINUATIONS:
        return None
    if last.native["stop"] == REFUSED:
        raise Failure(f"The model refused to answer. {last.text}".strip())
    if why := last.native.get("why"):
        raise Failure(f"The model's reply did not finish, {in_a_row} times in a row: {why}")
    why = f"The model's reply was cut off by its token limit {in_a_row} times in a row."
    raise Stop(Reason.ERROR, f"{why} Raise max_tokens in runtime_config.model_options.", result=text)


def _stopped(reply: Reply, **native: str) -> Reply:
    return reply.model_copy(update={"calls": [], "native": native})
