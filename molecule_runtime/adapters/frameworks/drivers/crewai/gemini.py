"""Carries Gemini's signatures through CrewAI, which gets its tool calls back from the journal without them."""

import base64
import importlib
from collections.abc import Sequence
from typing import Any

from molecule_runtime.kernel.transcript import Call, Entry, Reply

KEY = "signatures"  # in `Reply.native`: one for each call
UNSIGNED = b"skip_thought_signature_validator"  # Gemini's own word for a call that another model made


def signatures_of(calls: Sequence[Any]) -> dict[str, list[str]]:
    signatures = [base64.b64encode(getattr(call, "thought_signature", None) or b"").decode() for call in calls]
    return {KEY: signatures} if any(signatures) else {}


def signed(messages: Sequence[dict[str, Any]], entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """Put each call of these messages in the form that CrewAI sends to Gemini as it is, with its signature."""
    parts = importlib.import_module("google.genai.types")
    replies = [entry for entry in entries if isinstance(entry, Reply)]
    known = {c.id: s for reply in replies for c, s in zip(reply.calls, reply.native.get(KEY, ()), strict=False)}

    def part(place: int, sent: dict[str, Any]) -> Any:
        call = Call(id=sent["id"], **sent["function"])
        signature = base64.b64decode(known.get(call.id, "")) or (None if place else UNSIGNED)
        return parts.Part(function_call={"name": call.name, "args": call.parsed or {}}, thought_signature=signature)

    return [
        message | {"raw_tool_call_parts": [part(*each) for each in enumerate(calls)]}
        if (calls := message.get("tool_calls"))
        else message
        for message in messages
    ]
