"""Evens out how the many servers of chat completions differ from OpenAI's, where the model library does not.

The library knows a server's habits by its provider, and `openai:` with an address does not say which that is.
"""

from typing import Any

from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models.response import stop_reasons

Json = dict[str, Any]


class ChunkNormalizer:
    """Reads one stream, and gives each chunk back as OpenAI would have sent it."""

    def __init__(self) -> None:
        self.usage = Usage()
        self._stop = ""
        self._details: list[Json] = []  # OpenRouter's reasoning
        self._extra_content: dict[str, Any] = {}  # Gemini's signatures, by the place of their call
        self._call_ids: list[str] = []
        self._names: dict[int, str] = {}
        self._place_by_index: dict[int | None, int] = {}

    @property
    def stop(self) -> str:
        """Why the reply stopped."""
        nameless = len(self._names) < len(self._call_ids) and self._stop.lower() in stop_reasons.FINISHED
        return "malformed_tool_use" if nameless else self._stop

    @property
    def reasoning(self) -> Json:
        """What the server wants to see again with this reply, for `Reply.native`."""
        kept = {"reasoning_details": self._details, "extra_content": self._extra_content}
        return {name: value for name, value in kept.items() if value}

    def normalize(self, chunk: Json) -> Json:
        if usage := chunk.get("usage") or (chunk.get("x_groq") or {}).get("usage"):
            self.usage = _usage(usage)  # some servers repeat their running total
        choices = [self._choice(choice) for choice in (chunk.get("choices") or [])[:1]]
        return chunk | {"usage": None, "choices": choices}

    def _choice(self, choice: Json) -> Json:
        delta = dict(choice.get("delta") or {})
        said = "refusal" if delta.get("refusal") else "error" if choice.get("error") else choice.get("finish_reason")
        if said and (not self._stop or self._stop.lower() in stop_reasons.FINISHED):  # a closing "stop" mends nothing
            self._stop = said
        content = delta.get("content") or delta.get("refusal")
        if isinstance(content, list):  # Mistral's thinking and text
            content = "".join(part.get("text") or "" for part in content if part.get("type") == "text")
        for detail in delta.pop("reasoning_details", None) or ():
            self._add_detail(detail)
        calls = [self._call(call) for call in delta.get("tool_calls") or ()]
        self._extra_content |= {str(call["index"]): e for call in calls if (e := call.pop("extra_content", None))}
        return choice | {"delta": delta | {"content": content, "refusal": None, "tool_calls": calls}}

    def _call(self, piece: Json) -> Json:
        place, function = self._place(piece), dict(piece.get("function") or {})
        if (name := function.get("name")) and self._names.get(place) == name:  # some repeat it in every piece
            del function["name"]
        elif name:
            self._names[place] = name
        return piece | {"index": place, "function": function}

    def _place(self, call: Json) -> int:
        """Find which call a piece belongs to. Some servers give all the same index, or none, and differ in id alone."""
        index, call_id = call.get("index"), call.get("id") or ""
        place = self._place_by_index.get(index)
        if place is None or call_id not in ("", self._call_ids[place]):
            place = self._place_by_index[index] = len(self._call_ids)
            self._call_ids.append(call_id)
        return place

    def _add_detail(self, detail: Json) -> None:
        """Add a piece of reasoning to the text that it continues. Its signature comes last."""
        last = self._details[-1] if self._details else {}
        same = all(last.get(key) == detail.get(key) for key in ("type", "index"))
        if not (last and same) or "data" in detail or last.get("signature"):
            self._details.append(dict(detail))
            return
        for key, value in detail.items():
            if value:
                last[key] = (last.get(key) or "") + value if key in ("text", "summary") else value


def restore_reasoning(message: Json, native: Json) -> None:
    """Put `ChunkNormalizer.reasoning` back into the assistant's message that it came with."""
    if "reasoning_details" in native:
        message["reasoning_details"] = native["reasoning_details"]
    for place, call in enumerate(message["tool_calls"]):
        if extra := native.get("extra_content", {}).get(str(place)):
            call["extra_content"] = extra


def _usage(usage: Json) -> Usage:
    given, written = usage.get("prompt_tokens") or 0, usage.get("completion_tokens") or 0
    cache = usage.get("prompt_tokens_details") or {}
    # Gemini and xAI bill their thinking, and count it in the total alone.
    unlisted = max((usage.get("total_tokens") or 0) - given - written, 0)
    return Usage(
        input_tokens=given,
        output_tokens=written + unlisted,
        thinking_tokens=(usage.get("completion_tokens_details") or {}).get("reasoning_tokens") or unlisted,
        cache_read_tokens=cache.get("cached_tokens") or usage.get("prompt_cache_hit_tokens") or 0,
        cache_write_tokens=cache.get("cache_write_tokens") or 0,
    )
