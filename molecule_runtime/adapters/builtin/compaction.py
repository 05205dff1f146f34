"""Replaces the older part of a conversation with a summary, when the whole no longer fits the model's window."""

from molecule_runtime.adapters.builtin.client import Client
from molecule_runtime.adapters.builtin.conversation import Conversation, Part, Told
from molecule_runtime.adapters.builtin.faults import Overflow
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Summary
from molecule_runtime.text import cut

SHARE = 0.7  # of a conversation that one summary stands for
SMALLEST = 1000  # characters worth summarising
INSTRUCTIONS = (
    "Summarise this part of a conversation for the assistant in it, who will go on from your summary alone. "
    "Keep what was asked, what was decided and found, the exact names, ids and figures, and every action already "
    "taken, so that none is taken twice. Be brief. Do not go on with the task yourself."
)


async def compact(run: Run, client: Client, conversation: Conversation, window: int | None) -> bool:
    """Store one more summary. False when there is nothing left to summarise. `window` is in characters."""
    parts = [part for part in conversation.parts if part.position != conversation.asked_at]
    if not parts:
        return False
    room = int(sum(len(str(part)) for part in parts) * SHARE) + len(conversation.summary)
    room = max(min(room, window // 2) if window else room, SMALLEST)
    while True:
        await run.check()
        oldest = _oldest(parts, room)
        text = cut("\n\n".join(map(str, oldest)), room)
        sections = {
            "The present task": cut(conversation.task.text, room // 4),
            "An earlier summary, which yours replaces": cut(conversation.summary, room),
            "The conversation": text,
        }
        told = Told("\n\n".join(f"## {title}\n{body}" for title, body in sections.items() if body))
        try:
            reply = await client.ask(run, Prompt(run.model, INSTRUCTIONS, [told]), lambda _: run.output())
        except Overflow:
            if (room := room // 2) < SMALLEST:
                raise
        else:
            break
    kept = parts[len(oldest) :]
    await run.journal.add(
        Summary(
            text=reply.text.strip() or f"{conversation.summary}\n{cut(text, SMALLEST)}",
            keep=conversation.length - kept[0].position if kept else 0,
            model=run.model,
            usage=reply.usage,
        )
    )
    return True


def _oldest(parts: list[Part], room: int) -> list[Part]:
    """As many as fit, and at least one."""
    for count, part in enumerate(parts):
        if (room := room - len(str(part))) < 0:
            return parts[: max(count, 1)]
    return parts
