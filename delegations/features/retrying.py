"""Retry: work that is stuck or has ended goes on from its finished steps."""

import uuid
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import Q

from delegations import ledger
from delegations.features import approvals, workdirs
from delegations.features.files import store
from delegations.ledger import waits
from delegations.ledger.incidents import holding
from delegations.models import Approval, Delegation, Entry, Origin, Outcome, Status
from delegations.models.delegation import has_status, id_of_call
from molecule_runtime.kernel import rewinding, transcript
from molecule_runtime.kernel.request import Request, Retry
from molecule_runtime.text import clean
from workspaces.errors import Conflict, Refused
from workspaces.models import Workspace

MOST_AT_ONCE = 1000
LONGEST_NOTE = 10_000
OF_ONE_TRY = ("retried_with", "retry", "replaces", "history_until", "messages")  # options that a retry does not keep


@transaction.atomic
def retry(
    delegation_id: UUID, reason: str = "retried on request", *, from_step: int | None = None, note: str = ""
) -> Delegation:
    """Queue a stuck row again, or give one that has ended a new, linked row, once however often that is asked.

    Either goes on with the live version.
    `from_step` is how many steps to keep: by default all that finished, or none of work that completed.
    """
    note = clean(note).strip()
    if len(note) > LONGEST_NOTE:
        raise Refused(f"note: It may have at most {LONGEST_NOTE} characters.")
    old = lock(delegation_id)
    if old.status == Status.STUCK and from_step is None:
        return _queue_again(old, reason, note)
    if old.status == Status.STUCK:  # a transcript is only ever added to
        old = ledger.cancel(old.id, f"{reason}, from step {from_step}")
    if not old.final:
        raise Conflict(f"This delegation is {old.status}; only one that is stuck or has ended can be retried.")
    return _make_retry(old, from_step, note)


def lock(delegation_id: UUID) -> Delegation:
    """Lock the row for a retry, after its open descendants, which that may cancel or take over."""
    for level in reversed(_levels(delegation_id)):
        list(Delegation.objects.open().filter(pk__in=level).locked().order_by("id").values_list("id"))
    return Delegation.objects.find(delegation_id)


def retry_alike(delegation_id: UUID, reason: str) -> tuple[int, int]:
    """Retry all that the same cause has stopped. Returns how many were retried, and how many were not."""
    one = Delegation.objects.defer("task", "result").find(delegation_id)
    if one.status not in (Status.STUCK, Status.FAILED):
        raise Conflict(f"This delegation is {one.status}, so nothing has stopped it.")
    rows = Delegation.objects.filter(has_status(one.status), retries=None)
    rows = rows.exclude(target__status=Workspace.Status.REMOVED)
    rows = rows.filter(incident_id=one.incident_id) if one.incident_id else rows.filter(error=one.error)
    if one.final:  # a child's failure was told to its parent, so nobody waits for its answer any more
        rows = rows.filter(Q(parent=None) | Q(pk=one.pk))
    total, done = rows.count(), 0
    for row_id in list(rows.order_by("created_at").values_list("id", flat=True)[:MOST_AT_ONCE]):
        with suppress(Refused):
            retry(row_id, reason)
            done += 1
    # Those of an incident go on together, so the first retry of a workspace takes the others with it.
    return (total, 0) if one.incident_id and not rows.exists() else (done, total - done)


def _queue_again(stuck: Delegation, reason: str, note: str) -> Delegation:
    if note:
        told = (stuck.retry or Retry(first_id=str(stuck.id))).model_copy(update={"note": note})
        Delegation.objects.filter(pk=stuck.id).update(options=stuck.options | {"retry": told.model_dump()})
    Delegation.objects.filter(pk=stuck.id).update(version=None)
    ledger.requeue(stuck.id, reason)
    if stuck.incident_id and not stuck.outdated:  # or the others would be tried again on the version that stopped them
        holding.lift_after_change(stuck.target_id, reason)
    return Delegation.objects.find(stuck.id)


def _make_retry(
    old: Delegation, from_step: int | None = None, note: str = "", parent_id: UUID | None = None
) -> Delegation:
    """Make the row that takes over from one that has ended."""
    asked = {"from_step": from_step, "note": note}
    if made := old.retries.first():
        if (from_step is not None or note) and asked != made.options.get("retried_with"):
            raise Conflict(f"This delegation has been retried already, as {made.id}. Retry that one.")
        return made
    afresh = old.status == Status.COMPLETED and not from_step
    stored = [] if afresh else list(old.entries.order_by("position"))
    entries = [entry.content for entry in stored]
    if from_step and from_step > (steps := rewinding.count_steps(entries)):
        raise Refused(f"from_step: This delegation has finished only {steps} steps.")
    rewound, new_id = rewinding.rewind(entries, from_step), uuid.uuid4()
    options = {name: value for name, value in old.options.items() if name not in OF_ONE_TRY}
    if from_step is not None or note:
        options |= {"retried_with": asked, "retry": Retry(first_id=str(new_id), note=note).model_dump()}
    if not afresh:
        options |= _inherited_options(old, rewound, new_id, note, from_step)
    new, created = ledger.submit(
        old.target_id,
        old.task,
        source_id=old.source_id,
        origin=Origin(old.origin),
        parent_id=parent_id,
        context_id=old.context_id if afresh else old.conversation,
        deadline_seconds=old.time_allowed.total_seconds(),
        priority=old.priority,
        options=options,
        delegation_id=new_id,
        retry_of_id=old.id,
    )
    if created and not afresh:
        _take_over(old, new, rewound, stored)
    if created and (not afresh or from_step is not None):
        workdirs.rewind(old, new, list(rewound.kept))
    return new


def _inherited_options(
    old: Delegation, rewound: rewinding.Rewound, new_id: UUID, note: str, from_step: int | None
) -> dict[str, Any]:
    """Return the options of a row that stands in for the old one."""
    options: dict[str, Any] = {"replaces": [str(earlier) for earlier in (*old.replaces, old.id)]}
    if from_step == 0:
        return options
    # A call that is to be made again is a new effect, with a new key; but one that a person denied stays denied.
    again = [call.id for call in transcript.open_calls(rewound.kept.values()) if call.id in rewound.undone]
    calls = {approvals.current_id(_id_of(old, call_id, "approval")): call_id for call_id in again}
    denied = Approval.objects.filter(pk__in=calls, status=Approval.Status.DENIED).values_list("id", flat=True)
    rewound = rewound._replace(undone=rewound.undone - {calls[approval_id] for approval_id in denied})
    options["retry"] = rewound.retry(str(new_id), str(old.id), old.retry, note).model_dump()
    if rewound.kept and old.history_until:  # its steps build on the conversation as it was then
        options["history_until"] = old.history_until.isoformat()
    return options


def _take_over(old: Delegation, new: Delegation, rewound: rewinding.Rewound, stored: list[Entry]) -> None:
    """Give the new row the old one's place in its conversation, and the steps, files and children that are kept."""
    if Delegation.objects.in_conversation_of(new).filter(finished_at=None).exclude(pk=new.pk).exists():
        new.queued_at = old.queued_at
    new.checkpoint = rewound.head.model_dump() if rewound.kept else None
    new.save(update_fields=["queued_at", "checkpoint"])
    copies = [
        Entry(delegation=new, position=position, turn=0, kind=e.kind, data=e.data, created_at=e.created_at)
        for position, e in enumerate(stored[place] for place in rewound.kept)
    ]
    Entry.objects.bulk_create(copies, batch_size=500)
    if not rewound.kept:
        return
    store.copy_artifacts(old.id, new.id, but_of=[_key_of(old, call_id) for call_id in rewound.undone])
    if old.cancelling:
        ledger.cancel_descendants(old.id)
    for child in _awaited_children(new, list(rewound.kept.values())):
        if child.outcome in (Outcome.CANCELLED, Outcome.TIMEOUT) and _ended_since(child, old):
            if child.target.status != Workspace.Status.REMOVED:
                _make_retry(child, parent_id=new.id)  # it ended only because its parent did
        elif not (child.final and child.parent_id):
            _adopt(child, new)


def _awaited_children(new: Delegation, entries: list[transcript.Entry]) -> Iterator[Delegation]:
    """Yield the latest try of each child whose answer the work has yet to read."""
    unread = {call.id for call in transcript.open_calls(entries)}
    unread |= {e.id for e in entries if isinstance(e, transcript.Started)}  # also those that no model asked for
    unread -= {e.id for e in entries if isinstance(e, transcript.Result)}
    unread |= {e.id for e in entries if isinstance(e, transcript.Result) and e.name == "delegate_task_async"}
    for child in Delegation.objects.filter(pk__in=[_id_of(new, call_id, "delegation") for call_id in unread]):
        yield list(child.tries())[-1]


def _ended_since(child: Delegation, parent: Delegation) -> bool:
    return bool(child.finished_at and parent.finished_at and child.finished_at >= parent.finished_at)


def _adopt(child: Delegation, parent: Delegation) -> None:
    """Move a child and its descendants into the parent's tree, deepest first for the sake of the lock order."""
    for depth, level in reversed(list(enumerate(_levels(child.id), parent.depth + 1))):
        Delegation.objects.filter(pk__in=level).update(root_id=parent.root_id or parent.id, depth=depth)
    Delegation.objects.filter(pk=child.id).update(parent=parent)
    waits.extend_deadlines(parent.id)


def _levels(delegation_id: UUID) -> list[list[UUID]]:
    """Return the ids of the row, of its children, of their children, and so on."""
    levels = [[delegation_id]]
    while below := list(Delegation.objects.filter(parent__in=levels[-1]).values_list("id", flat=True)):
        levels.append(below)
    return levels


def _key_of(delegation: Delegation, call_id: str) -> str:
    return Request(task="", id=str(delegation.id), retry=delegation.retry).key_of(call_id)


def _id_of(delegation: Delegation, call_id: str, kind: str) -> UUID:
    return id_of_call(delegation.target_id, kind, _key_of(delegation, call_id))
