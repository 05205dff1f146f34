"""Holds a framework's model calls to the rule of `stop_reasons`: only a reply that has finished is acted on."""

from collections.abc import Sequence

from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.transcript import Entry, Reply
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import Fault, Passing, Rejected

REASON = "finish"  # in `Reply.native`: why it stopped, where the framework tells
CUT_OFF = "cut_off"  # there too


def check_stop(reply: Reply) -> Reply:
    """Return the reply as it is to be stored, or raise its fault: `Passing` for one to ask for again.

    A text that was cut off stands, since the user's code may ask for only a few tokens.
    """
    reason = reply.native.get(REASON)
    if reason is None or reason in stop_reasons.CALLING:  # a call may be structured output
        return reply
    match stop_reasons.check_stop(reply.model_copy(update={"native": {}}), reason).native:
        case {"stop": stop_reasons.CUT_OFF}:
            return reply.model_copy(update={"native": reply.native | {CUT_OFF: True}})
        case {"stop": stop_reasons.REFUSED}:
            raise Rejected(f"The model refused to answer. {reply.text}".strip(), usage=reply.usage)
        case {"why": why}:
            raise Passing(f"The reply of the model {reply.model} did not finish: {why}.", usage=reply.usage)
        case {"stop": _}:
            raise Fault("The model's tool call was cut off by its token limit, so it did not run.", usage=reply.usage)
    return reply


def check_answer(answer: str, entries: Sequence[Entry]) -> None:
    """Raise `Failure` if the framework's answer is empty or was cut off."""
    if not answer.strip():
        raise Failure("The agent ended without an answer.")
    last = next((entry for entry in reversed(entries) if isinstance(entry, Reply)), None)
    if last and last.native.get(CUT_OFF) and last.text.strip().endswith(answer.strip()):
        raise Failure(f"The model's answer was cut off by its token limit: {answer}")
