"""What a turn is given: its task, the conversation so far, and what earlier turns made of it."""

from delegations.models import Delegation
from molecule_runtime.kernel import transcript
from molecule_runtime.kernel.request import Request
from molecule_runtime.remote import Assignment

REQUEST_OPTIONS = ("focus", "dry_run", "files")


def assignment_for(delegation: Delegation, *, budgeted: bool = False) -> Assignment:
    assert delegation.last_heartbeat, "the claim sets it, from the database's clock"
    request = Request(
        id=str(delegation.id),
        task=delegation.task,
        context_id=delegation.conversation,
        history=history_of(delegation),
        seconds_left=(delegation.deadline - delegation.last_heartbeat).total_seconds(),
        **{name: delegation.options[name] for name in REQUEST_OPTIONS if name in delegation.options},
    )
    entries = _entries(delegation) if delegation.checkpoint else []
    return Assignment(request=request, head=delegation.head, entries=entries, budgeted=budgeted)


def history_of(delegation: Delegation) -> list[transcript.Entry]:
    """The exchanges between the same two parties that had ended when it first started: the same in every turn."""
    if not delegation.context_id:
        return []
    earlier = Delegation.objects.in_conversation_of(delegation).filter(
        turns__gt=0, finished_at__lte=delegation.started_at
    )
    history: list[transcript.Entry] = []
    for past in earlier.order_by("-finished_at").iterator(chunk_size=20):
        asked = transcript.Input(text=past.task, files=past.options.get("files", []))
        history[:0] = transcript.exchange(asked, _entries(past), past.result)
        if _reaches_back_far_enough(history):
            break
    return history


def _entries(delegation: Delegation) -> list[transcript.Entry]:
    return [entry.content for entry in delegation.entries.order_by("position")]


def _reaches_back_far_enough(history: list[transcript.Entry]) -> bool:
    """The latest summary stands for all before it, but for the entries that it keeps."""
    reached = [entry.keep <= n for n, entry in enumerate(history) if isinstance(entry, transcript.Summary)]
    return bool(reached) and reached[-1]
