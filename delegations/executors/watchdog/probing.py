"""Each second: ends the holds whose fault is over, lets one turn probe each incident, and raises its one alarm."""

from datetime import timedelta
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.db.models.functions import Now

from delegations.ledger import signals, wakeups
from delegations.ledger.incidents import holding
from delegations.ledger.turns.endings import FAULTS
from delegations.models import Delegation, Hold, Incident, Status, Turn, Worker
from delegations.models.delegation import RUNNING, has_status
from molecule_runtime.kernel.ending import Reason
from workspaces.infrastructure.periodic import each
from workspaces.models import Workspace
from workspaces.state import status as workspace_status

BATCH = 1000
LONGEST_PROBE = timedelta(seconds=30)  # one that has made no step by then no longer keeps the next from starting
PAST_THE_FAULT = (Reason.OK, Reason.DRY_RUN, Reason.WAITING, Reason.ERROR)


def review_incidents(workers: list[Worker]) -> int:
    """Make one pass over all holds and incidents. Returns the number of errors."""

    def review(hold: Hold) -> None:
        reason = _why_needless(hold, workers)  # asked first: a probe that ends meanwhile may have been its last work
        if _got_past(_probe_of(hold)):
            _after_a_good_probe(hold)
        elif reason:
            holding.lift(Hold.objects.filter(pk=hold.pk, met_at=hold.met_at), reason)

    def resume_on_a_fit_worker(workspace: Workspace) -> None:
        held = workspace.delegations.held()
        for version in held.order_by().values_list("version", flat=True).distinct():
            if holding.fit_workers(workspace, workers, version):
                holding.resume(held.filter(version=version), "there is a worker that may be able to run it")

    def probe(incident_id: UUID) -> None:
        _probe(incident_id, workers)

    if not (Incident.objects.exists() or Delegation.objects.held().exists() or _reported().exists()):
        return 0
    holds = Hold.objects.select_related("workspace", "incident").defer("workspace__spec").order_by("?")
    stopped = Workspace.objects.filter(pk__in=Delegation.objects.held().values("target")).defer("spec")
    return (
        each(holds[:BATCH], review).errors
        + each(stopped[:BATCH], resume_on_a_fit_worker).errors
        + each(Incident.objects.values_list("id", flat=True)[:BATCH], probe).errors
        + each(_misreported()[:BATCH], _report).errors
    )


def _why_needless(hold: Hold, workers: list[Worker]) -> str:
    """Why a hold has lost its point, or "" while it has one."""
    workspace = hold.workspace
    if hold.revision != workspace.revision:
        return "its workspace has changed"
    if workspace.status == Workspace.Status.PAUSED and not hold.incident.mendable:
        return "its workspace is paused"  # nothing could probe it
    if hold.worker:
        # A container that is started again has the same name.
        if any(worker.name == hold.worker and worker.started_at < hold.met_at for worker in workers):
            return ""
        if any(worker.name == hold.worker for worker in workers) or holding.fit_workers(workspace, workers):
            return "the worker that could not run it has gone"
    work = workspace.delegations
    if hold.incident.mendable and not hold.probe_since:  # or else its queue would wait with nothing to show why
        return "" if work.filter(incident_id=hold.incident_id).exists() else "nothing is stuck any more"
    could_probe = work.filter(has_status(Status.QUEUED, *RUNNING) | Q(incident_id=hold.incident_id))
    return "" if could_probe.exists() else "it has no work"


def _after_a_good_probe(hold: Hold) -> None:
    if hold.probed_id or not _stuck_under(hold).exists():
        holding.lift(hold.incident.holds.filter(worker=hold.worker), "another turn has got past the same fault")
        return
    # The fault may be over, or may meet only the stuck rows. The next probe, with one of those, tells which.
    Hold.objects.filter(pk=hold.pk).update(partial=True, probe_since=None)
    Incident.objects.filter(pk=hold.incident_id).update(probe_at=Now())
    wakeups.wake_on_commit(hold.workspace_id)


def _stuck_under(hold: Hold) -> QuerySet[Delegation]:
    return Delegation.objects.held().filter(target=hold.workspace_id, incident_id=hold.incident_id)


@transaction.atomic
def _probe(incident_id: UUID, workers: list[Worker]) -> None:
    row = Incident.objects.filter(pk=incident_id)
    if not (incident := row.select_for_update(skip_locked=True).annotate(now=Now()).first()):
        return
    probing = incident.holds.exclude(probe_since=None).first()
    turn = _probe_of(probing) if probing else None
    under_way = turn and (_got_past(turn) if turn.ended_at else turn.started_at > incident.now - LONGEST_PROBE)
    if incident.probe_at <= incident.now and not under_way:
        _start_probe(incident, workers)
    long_outage = incident.now - incident.since > timedelta(seconds=settings.LONG_OUTAGE_S)
    if not incident.holds.exists():
        incident.delete()
    elif not incident.alarmed and (incident.mendable or long_outage):
        row.update(alarmed=True)
        signals.incident_alarmed.send(Incident, incident=incident)


def _probe_of(hold: Hold) -> Turn | None:
    if not hold.probe_since:
        return None
    turns = Turn.objects.filter(workspace=hold.workspace_id, started_at__gte=hold.probe_since)
    turns = turns.filter(delegation=hold.probed_id) if hold.partial else turns
    return (turns.filter(worker=hold.worker) if hold.worker else turns).order_by("started_at").first()


def _got_past(turn: Turn | None) -> bool:
    if not turn or turn.reason in FAULTS:
        return False
    if turn.reason in PAST_THE_FAULT:
        return True
    return Delegation.objects.filter(pk=turn.delegation_id, checkpoint__steps__gt=turn.steps_before).exists()


def _start_probe(incident: Incident, workers: list[Worker]) -> None:
    """Let one turn through as the probe. The holds take turns: a fault may be over for one workspace alone."""
    served = {runtime for worker in workers for runtime in worker.runtimes} | {wakeups.EXTERNAL}
    holds = incident.holds.filter(worker__in=["", *(worker.name for worker in workers)]).select_related("workspace")
    # Work that preflight has stopped goes on when preflight passes.
    holds = holds.filter(workspace__status__in=workspace_status.RUNNING).order_by("met_at", "id")
    if hold := next((hold for hold in holds if wakeups.route(hold.workspace.route) in served), None):
        incident.holds.exclude(probe_since=None).update(probe_since=None)
        admitted = incident.holds.filter(pk=hold.pk)
        admitted.update(probe_since=Now(), met_at=Now(), probes=hold.probes + 1, probed_id=None)
        # Every other probe is left to queued work, or one row with a fault of its own would hold up all the rest.
        if hold.partial or hold.probes % 2 or not wakeups.has_ready_work(hold.workspace_id):
            for row_id in holding.resume(_stuck_under(hold), "tried again, in case its fault is mended", most=1):
                admitted.update(probed_id=row_id)
        wakeups.wake_on_commit(hold.workspace_id)
        incident.probes += 1
        incident.probe_at = Now() + holding.probe_interval(incident)
        incident.save(update_fields=["probes", "probe_at"])


def _reported() -> QuerySet[Workspace]:
    return Workspace.objects.live().filter(runtime_state=workspace_status.HELD)


def _alarming() -> QuerySet[Hold]:
    """The holds under which no work of their workspace can run."""
    stuck = Delegation.objects.held().filter(target=OuterRef("workspace"))
    return Hold.objects.filter(Q(worker="") | Exists(stuck), incident__alarmed=True, partial=False)


def _misreported() -> list[UUID]:
    held = set(_alarming().values_list("workspace", flat=True))
    return list(held ^ set(_reported().values_list("id", flat=True)))


def _report(workspace_id: UUID) -> None:
    hold = _alarming().filter(workspace=workspace_id).first()
    advice = f"Its work waits: {hold.detail}" if hold else ""
    workspace_status.report_trouble(workspace_id, workspace_status.HELD, advice)
