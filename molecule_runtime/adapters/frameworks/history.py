"""The conversation, in the two forms that frameworks take."""

from collections.abc import Sequence
from typing import Any

from molecule_runtime.adapters.builtin.conversation import NO_TEXT, Conversation, Told
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Entry, Input, Nudge, Reply


def messages(run: Run, history: Sequence[Entry] | None = None) -> list[dict[str, Any]]:
    """As OpenAI's chat messages, ending with the task. What sub-agents said inside tools is left out."""
    entries = [*(run.history if history is None else history), Input(text=run.task, files=run.request.files)]
    outer = [e for e in entries if not (isinstance(e, Nudge) or (isinstance(e, Reply) and e.native.get("within")))]
    rendered: list[dict[str, Any]] = []
    for message in Conversation(outer).messages:
        if isinstance(message, Told):
            rendered.append({"role": "user", "content": message.text})
        elif not message.reply.calls:
            rendered.append({"role": "assistant", "content": message.reply.text or NO_TEXT})
        else:
            calls = [
                {
                    "id": c.id,
                    "type": "function",
                    "function": {"name": c.name, "arguments": c.arguments if c.parsed else "{}"},
                }
                for c in message.reply.calls
            ]
            rendered.append({"role": "assistant", "content": message.reply.text, "tool_calls": calls})
            rendered += [
                {"role": "tool", "tool_call_id": r.id, "name": r.name, "content": r.content} for r in message.results
            ]
    return rendered


def briefing(run: Run) -> str:
    """As one text, for a crew or a team: what was asked and what was finally answered, then the task."""
    *earlier, task = said = messages(run)
    lines = [
        f"{message['role'].title()}: {message['content']}"
        for message, following in zip(earlier, said[1:], strict=True)
        if message["role"] == "user" or (message["role"], following["role"]) == ("assistant", "user")
    ]
    return "\n\n".join(["The conversation so far:", *lines, "Now:", task["content"]] if lines else [task["content"]])
