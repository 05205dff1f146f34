"""What is worth a webhook: a result to whoever named one, and an alert to the operator."""

from typing import Any
from uuid import UUID

from django.conf import settings
from django.db.models.signals import post_save
from django.dispatch import receiver
from django.utils import timezone

from delegations.features.files import store
from delegations.features.serializers import DelegationSerializer
from delegations.features.webhooks import outbox
from delegations.ledger import signals
from delegations.models import Delegation, Incident, Status
from workspaces.models import Event, Workspace
from workspaces.state.status import HELD

ALERTS = {
    "WORKSPACE_DEGRADED": "workspace.degraded",
    "WORKSPACE_OFFLINE": "workspace.offline",
    "APPROVAL_REQUESTED": "approval.requested",
    "CRON_OVERDUE": "schedule.overdue",
    "CRON_STALE": "schedule.stale",
}


@receiver(signals.moved)
def on_move(delegation: Delegation, reason: str, **_: Any) -> None:
    if delegation.final and (url := delegation.options.get("webhook_url")):
        artifacts = [file.ref.model_dump() for file in store.artifacts_of(delegation.id)]
        data = {**DelegationSerializer(Delegation.objects.find(delegation.id)).data, "artifacts": artifacts}
        _post(url, f"delegation.{delegation.status}", data, delegation.id)
    elif delegation.status == Status.STUCK and not delegation.incident_id:
        _alert("delegation.stuck", delegation.target_id, delegation.id, reason, {})


@receiver(signals.incident_alarmed)
def on_incident(incident: Incident, **_: Any) -> None:
    """Send one alert for an incident, however much work it holds up. It names the first of that work."""
    stuck = Delegation.objects.held().filter(incident_id=incident.id).only("target").order_by("queued_at").first()
    details = {"incident_id": incident.id, "since": incident.since}
    if stuck:
        _alert("delegation.stuck", stuck.target_id, stuck.id, incident.detail, details)
    elif hold := incident.holds.first():
        kind = "worker.faulty" if hold.worker else "workspace.degraded"
        _alert(kind, hold.workspace_id, None, incident.detail, details | {"worker": hold.worker or None})


@receiver(post_save, sender=Event)
def on_event(instance: Event, **_: Any) -> None:
    if (kind := ALERTS.get(instance.name)) and instance.payload.get("runtime_state") != HELD:
        _alert(kind, instance.workspace_id, instance.delegation_id, instance.reason, instance.payload)


def _alert(kind: str, workspace_id: UUID, delegation_id: UUID | None, reason: str, details: dict[str, Any]) -> None:
    if settings.ALERT_WEBHOOK_URL:
        name = Workspace.objects.values_list("name", flat=True).get(pk=workspace_id)
        about = {"workspace_id": workspace_id, "workspace_name": name, "delegation_id": delegation_id}
        _post(settings.ALERT_WEBHOOK_URL, kind, {**details, **about, "reason": reason}, delegation_id)


def _post(url: str, kind: str, data: dict[str, Any], delegation_id: UUID | None) -> None:
    outbox.enqueue(url, kind, {"type": kind, "timestamp": timezone.now(), "data": data}, delegation_id=delegation_id)
