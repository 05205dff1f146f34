"""Each second: takes work back from dead workers, finishes cancels, probes incidents, and repeats lost wake-ups."""

from collections import Counter, defaultdict
from datetime import timedelta
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Count, DateTimeField, Func, Q
from django.db.models.functions import Now

from delegations import ledger
from delegations.executors.watchdog import probing
from delegations.ledger import wakeups
from delegations.ledger.turns.endings import end_turn
from delegations.models import Delegation, Hold, PeriodicJob, Turn, Worker
from molecule_runtime.adapters import registry
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces.infrastructure.periodic import each
from workspaces.models import Workspace
from workspaces.state import status as workspace_status

JOB = "recovery"
BATCH = 1000
DATABASE_STARTED = Func(function="pg_postmaster_start_time", output_field=DateTimeField())


def recover() -> None:
    leases = each(_lapsed()[:BATCH], _take_back)
    cancelling = Delegation.objects.filter(cancelling=True).values_list("id", flat=True)
    cancels = each(cancelling[:BATCH], ledger.cancel_descendants)
    workers = list(Worker.objects.live())
    incident_errors = probing.review_incidents(workers)
    startable = list(wakeups.startable())
    _repeat_wakeups(startable, workers)
    _report_unserved(startable, workers)
    PeriodicJob.record(JOB, recovered=leases.done, errors=leases.errors + cancels.errors + incident_errors)


def _lapsed() -> list[Turn]:
    """The turns whose lease was seen to have run out some time ago, with the database up in between.

    After an outage every lease has run out, and live workers must get their chance to renew.
    """
    expired = Turn.objects.open().filter(lease_until__lt=Now())
    unseen = expired.filter(Q(lapsed_at=None) | Q(lapsed_at__lt=DATABASE_STARTED))
    each(unseen.values_list("id", flat=True)[:BATCH], _note_lapse)
    return list(expired.filter(lapsed_at__lt=Now() - timedelta(seconds=settings.LEASE_S / 2)))


@transaction.atomic
def _note_lapse(turn_id: int) -> None:
    turn = Turn.objects.filter(pk=turn_id, lease_until__lt=Now())
    if turn.select_for_update(no_key=True, skip_locked=True).first():
        turn.update(lapsed_at=Now())


@transaction.atomic
def _take_back(turn: Turn) -> bool:
    still_lapsed = Turn.objects.open().filter(pk=turn.pk, lapsed_at=turn.lapsed_at)
    if not (
        Delegation.objects.filter(pk=turn.delegation_id).locked(skip_locked=True).values_list("id").first()
        and still_lapsed.select_for_update(no_key=True, skip_locked=True).first()
    ):
        return False
    ending = Ending(reason=Reason.LEASE_LOST, detail=f"its worker {turn.worker} stopped renewing the lease")
    end_turn(turn.delegation_id, turn.number, ending)
    return True


def _repeat_wakeups(startable: list[wakeups.Startable], workers: list[Worker]) -> None:
    """Wake workers for startable rows, but only for free slots, or messages would pile up in front of a full fleet."""
    if not startable:
        return
    busy = Counter(dict(Turn.objects.open().values_list("worker").annotate(Count("id"))))
    free: Counter[str] = Counter()
    for worker in workers:
        free.update(dict.fromkeys(worker.runtimes, max(worker.slots - busy[worker.name], 0)))
    barred: defaultdict[UUID, set[str]] = defaultdict(set)
    for workspace_id, name in Hold.objects.filter(probe_since=None, partial=False).values_list("workspace", "worker"):
        barred[workspace_id].add(name)
    for row in startable:
        route = wakeups.route(row.runtime)
        if row.workspace_id in barred:  # a worker that cannot run it would take the message as readily as any
            fit = [w for w in workers if route in w.runtimes and w.name not in barred[row.workspace_id]]
            if idle := [worker for worker in fit if busy[worker.name] < worker.slots]:
                chosen = min(idle, key=lambda worker: busy[worker.name]).name
                busy[chosen] += 1
                if not wakeups.publish(row.workspace_id, row.runtime, worker=chosen):
                    return
        elif free[route] > 0:
            free[route] -= 1
            if not wakeups.publish(row.workspace_id, row.runtime):
                return


def _report_unserved(startable: list[wakeups.Startable], workers: list[Worker]) -> None:
    served = {runtime for worker in workers for runtime in worker.runtimes}
    unserved = {
        row.workspace_id: row.runtime
        for row in startable
        if wakeups.route(row.runtime) not in served and row.waited > settings.LEASE_S
    }
    reported = Workspace.objects.live().filter(runtime_state=workspace_status.UNSERVED)

    def report(workspace_id: UUID) -> None:
        advice = _advice(unserved[workspace_id]) if workspace_id in unserved else ""
        workspace_status.report_trouble(workspace_id, workspace_status.UNSERVED, advice)

    each(list(unserved.keys() ^ set(reported.values_list("id", flat=True)))[:BATCH], report)


def _advice(runtime: str) -> str:
    install = registry.install_command(runtime) if runtime in registry.known() else ""
    first = f"Install it with `{install}`, and start" if install else "Start"
    return f"Its work waits, because no live worker serves the runtime {runtime}. {first} one with `molecule worker`."
