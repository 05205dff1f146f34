"""Reads the conversation that a turn is shown: back to its latest summary, and no further."""

import itertools
import json
from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from uuid import UUID

from django.db.models import Q

from delegations.models import Delegation, Entry
from molecule_runtime.kernel import transcript

PAGES = (8, 64, 512)  # exchanges read at a time; the last size repeats
MOST_ENTRIES = 50_000  # more than any model's window holds, for an adapter that never summarises


def history_of(delegation: Delegation) -> list[transcript.Entry]:
    """The exchanges between the same two parties that had ended when it first started: the same in every turn."""
    if not delegation.context_id:
        return []
    history: deque[transcript.Entry] = deque()
    needed, summarised = MOST_ENTRIES, False
    for exchange in _exchanges(delegation):
        summaries = [n for n, entry in enumerate(exchange) if isinstance(entry, transcript.Summary)]
        if summaries and not summarised:  # the latest stands for all before it, but for the entries that it keeps
            summary = exchange[summaries[-1]]
            assert isinstance(summary, transcript.Summary)
            needed, summarised = len(history) + len(exchange) - summaries[-1] + summary.keep, True
        history.extendleft(reversed(exchange))
        if len(history) >= needed:
            break
    return list(history)


def entries_of(delegation_ids: Collection[UUID]) -> defaultdict[UUID, list[transcript.Entry]]:
    entries = defaultdict(list)
    stored = Entry.objects.filter(delegation__in=delegation_ids).order_by("delegation_id", "position")
    for delegation_id, data in stored.values_list("delegation_id", "data"):
        entries[delegation_id].append(transcript.parse_entry(json.loads(data)))
    return entries


def _exchanges(delegation: Delegation) -> Iterator[list[transcript.Entry]]:
    """Yield the exchanges, newest first. A try that a retry stands in for is left out: the retry has its steps."""
    replaced = set(delegation.replaces)
    for page in _pages(delegation):
        entries = entries_of([past.id for past in page])
        for past in page:
            if past.id not in replaced:
                asked = transcript.Input(text=past.task, files=past.options.get("files", []))
                yield transcript.exchange(asked, _without_stale_summaries(past, entries[past.id]), past.result)
            replaced.update(past.replaces)


def _without_stale_summaries(past: Delegation, entries: list[transcript.Entry]) -> list[transcript.Entry]:
    """Blank the summaries of a retry that did not see the messages which had ended since its first try."""
    if "history_until" not in past.options or not any(isinstance(entry, transcript.Summary) for entry in entries):
        return entries
    since = {"finished_at__gt": past.history_until, "finished_at__lt": past.finished_at, "turns__gt": 0}
    if not Delegation.objects.in_conversation_of(past).filter(**since).exclude(pk__in=past.replaces).exists():
        return entries
    return [transcript.State(data={}) if isinstance(entry, transcript.Summary) else entry for entry in entries]


def _pages(delegation: Delegation) -> Iterator[list[Delegation]]:
    ended = Delegation.objects.in_conversation_of(delegation).filter(
        turns__gt=0, finished_at__lte=delegation.history_until
    )
    ended = ended.only("task", "options", "result", "finished_at")
    # The first message is read apart, so that the others come in the order of their index.
    rest = later = ended.exclude(context_id="").filter(context_id=delegation.context_id).order_by("-finished_at", "-id")
    for size in itertools.chain(PAGES, itertools.repeat(PAGES[-1])):
        yield (page := list(rest[:size]))
        if len(page) < size:
            break
        last = page[-1]
        rest = later.filter(Q(finished_at__lt=last.finished_at) | Q(id__lt=last.id), finished_at__lte=last.finished_at)
    yield list(ended.filter(context_id=""))
