"""Replaces the older part of a conversation with a summary, when the whole no longer fits the model's window."""

from collections.abc import Awaitable, Callable

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Reply, Summary
from molecule_runtime.models.request.conversation import Conversation, MessageGroup, UserMessage
from molecule_runtime.models.request.prompt import BYTES_A_TOKEN, Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import Rejected
from molecule_runtime.text import cut

SHARE = 0.7  # of a conversation that one summary stands for
SMALLEST = 1000  # characters worth summarising
INSTRUCTIONS = (
    "Summarise this part of a conversation for the assistant in it, who will go on from your summary alone. "
    "Keep what was asked, what was decided and found, the exact names, ids and figures, and every action already "
    "taken, so that none is taken twice. Be brief. Do not go on with the task yourself."
)


async def compact(
    run: Run, ask: Callable[[Prompt], Awaitable[Reply]], conversation: Conversation, room_tokens: int | None
) -> bool:
    """Store one more summary, and return False if there is nothing left to summarise.

    No request is larger than `room_tokens`. Raises `Rejected` if even the smallest is refused.
    """
    groups = [group for group in conversation.groups if group.position != conversation.asked_at]
    if not groups:
        return False
    whole = "".join(map(str, groups))
    room = max(int(len(whole) * SHARE) + len(conversation.summary), SMALLEST)
    if room_tokens:  # half of it, since the task and the earlier summary come on top
        room = min(room, room_tokens * BYTES_A_TOKEN * len(whole) // len(whole.encode(errors="replace")) // 2)
    while True:
        await run.check()
        oldest = _oldest(groups, room)
        text = cut("\n\n".join(map(str, oldest)), room)
        sections = {
            "The present task": cut(conversation.task.text, room // 4),
            "An earlier summary, which yours replaces": cut(conversation.summary, room // 2 if room_tokens else room),
            "The conversation": text,
        }
        request = UserMessage("\n\n".join(f"## {title}\n{body}" for title, body in sections.items() if body))
        try:
            reply = await _summary(run, ask, Prompt(INSTRUCTIONS, [request]))
            break
        except Rejected:
            if (room := room // 2) < SMALLEST:
                raise
    summary = reply.text.strip() or f"{conversation.summary}\n{cut(text, SMALLEST)}"
    kept = groups[len(oldest) :]
    await run.journal.add(
        Summary(
            text=cut(summary, room_tokens * BYTES_A_TOKEN // 4) if room_tokens else summary,
            keep=len(run.conversation) - kept[0].position if kept else 0,
            model=reply.model,
            vendor=reply.vendor,
            usage=reply.usage,
        )
    )
    return True


async def withdraw(run: Run, before: Conversation) -> None:
    """Go back to the conversation as it was before summaries that did not help."""
    await run.journal.add(Summary(text=before.summary, keep=len(run.conversation) - before.first, restores=True))


async def _summary(run: Run, ask: Callable[[Prompt], Awaitable[Reply]], prompt: Prompt) -> Reply:
    reply = await ask(prompt)
    if reply.native.get("stop") in (None, stop_reasons.CUT_OFF) and not reply.calls:
        return reply
    await run.spend(reply.model, reply.usage, vendor=reply.vendor)
    raise Rejected(f"The model {reply.model} would not summarise the conversation. {reply.text}".strip())


def _oldest(groups: list[MessageGroup], room: int) -> list[MessageGroup]:
    """Return as many of the oldest groups as fit, and at least one."""
    for count, group in enumerate(groups):
        if (room := room - len(str(group))) < 0:
            return groups[: max(count, 1)]
    return groups
