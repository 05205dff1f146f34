"""Writes the conversation in the forms that frameworks take."""

from collections.abc import Sequence
from typing import Any

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Entry, Nudge, Reply, State, Summary
from molecule_runtime.models.healing import omissions
from molecule_runtime.models.request.conversation import NO_TEXT, Conversation, UserMessage, chat_call

START_OVER = "start_over"  # in a `State`


async def start_over(run: Run) -> None:
    """Void what the framework has stored of this task, which holds the conversation as it was before it was healed."""
    await run.save_state({START_OVER: True})


def since_start(entries: Sequence[Entry]) -> Sequence[Entry]:
    starts = [n for n, entry in enumerate(entries) if isinstance(entry, State) and START_OVER in entry.data]
    return entries[max(starts, default=0) :]


def is_summarised(entries: Sequence[Entry]) -> bool:
    """Tell whether these entries hold a summary that was not withdrawn."""
    return next((not entry.restores for entry in reversed(entries) if isinstance(entry, Summary)), False)


def messages(run: Run, history: Sequence[Entry] | None = None) -> list[dict[str, Any]]:
    """Write the conversation as OpenAI's chat messages, ending with the task.

    `history` is an end of the run's, if not all is wanted. What sub-agents said inside tools is left out.
    """
    entries, _ = omissions.apply(run.conversation, run.model, omissions.Omissions())
    task = len(run.history)
    outer: list[Entry] = []  # with the rest blanked, since a summary counts positions
    for position, entry in enumerate(entries):
        inner = isinstance(entry, Reply) and (
            position > task or entry.native.get("within") or entry.native.get("aside")
        )
        outer.append(State(data={}) if inner or isinstance(entry, Nudge) else entry)
    outer = outer if history is None else outer[task - len(history) :]
    rendered: list[dict[str, Any]] = []
    for message in Conversation(outer).messages:
        if isinstance(message, UserMessage):
            rendered.append({"role": "user", "content": message.text})
        elif not message.reply.calls:
            rendered.append({"role": "assistant", "content": message.reply.text or NO_TEXT})
        else:
            calls = [chat_call(call, call.id) for call in message.reply.calls]
            rendered.append({"role": "assistant", "content": message.reply.text, "tool_calls": calls})
            rendered += [
                {"role": "tool", "tool_call_id": r.id, "name": r.name, "content": r.content} for r in message.results
            ]
    return rendered


def as_text(run: Run) -> str:
    """Write one text for a crew or a team: what was asked and what was finally answered, then the task."""
    *earlier, task = said = messages(run)
    lines = [
        f"{message['role'].title()}: {message['content']}"
        for message, following in zip(earlier, said[1:], strict=True)
        if message["role"] == "user" or (message["role"], following["role"]) == ("assistant", "user")
    ]
    return "\n\n".join(["The conversation so far:", *lines, "Now:", task["content"]] if lines else [task["content"]])
