"""Gathers what a turn is given: its task, the conversation so far, and what earlier turns made of it."""

from delegations.ledger.turns.history import entries_of, history_of
from delegations.models import Approval, Delegation
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment

REQUEST_OPTIONS = ("focus", "dry_run", "files", "retry")


def assignment_for(delegation: Delegation, *, budgeted: bool = False, with_history: bool = True) -> Assignment:
    assert delegation.last_heartbeat, "the claim sets it, from the database's clock"
    request = Request(
        id=str(delegation.id),
        task=delegation.task,
        context_id=delegation.conversation,
        source_id=str(delegation.source_id or ""),
        history=history_of(delegation) if with_history else [],
        seconds_left=(delegation.deadline - delegation.last_heartbeat).total_seconds(),
        **{name: delegation.options[name] for name in REQUEST_OPTIONS if name in delegation.options},
    )
    entries = entries_of([delegation.id])[delegation.id] if delegation.checkpoint else []
    tries = [delegation.id, *delegation.replaces]
    reviewed = (delegation.turns > 1 or len(tries) > 1) and Approval.objects.filter(delegation__in=tries).exists()
    return Assignment(request=request, head=delegation.head, entries=entries, budgeted=budgeted, reviewed=reviewed)
