"""The conversation, in the two forms that frameworks take."""

from collections.abc import Sequence
from typing import Any

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Entry, Input, Nudge, Reply, State
from molecule_runtime.models.conversation import NO_TEXT, Conversation, Told

REFUSED = "refused"  # in a `State`


async def mark_refused(run: Run) -> None:
    """Keep a task whose request was refused out of later messages, which would be refused with it."""
    await run.save_state({REFUSED: True})


def messages(run: Run, history: Sequence[Entry] | None = None) -> list[dict[str, Any]]:
    """As OpenAI's chat messages, ending with the task. What sub-agents said inside tools is left out."""
    entries = [*_accepted(run.history if history is None else history), Input(text=run.task, files=run.request.files)]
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


def _accepted(history: Sequence[Entry]) -> list[Entry]:
    exchanges: list[list[Entry]] = [[]]
    for entry in history:
        exchanges += [[]] if isinstance(entry, Input) else []
        exchanges[-1].append(entry)
    kept = [each for each in exchanges if not any(isinstance(e, State) and REFUSED in e.data for e in each)]
    return [entry for each in kept for entry in each]
