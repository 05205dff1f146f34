"""A2A's push notifications: a client is sent the task each time that it comes to rest."""

import json
from contextlib import suppress
from typing import Any
from uuid import UUID, uuid5

from django.db import transaction
from django.dispatch import receiver

from delegations.features.a2a import tasks, v03
from delegations.features.webhooks import outbox
from delegations.ledger import signals
from delegations.models import Delegation, PushConfig, Status, Webhook
from workspaces.errors import Refused
from workspaces.infrastructure import cipher, outbound

MOST_CONFIGS = 10
KIND = "a2a.task"


def check(config: dict[str, Any]) -> None:
    outbound.check(config.get("url", ""))
    if len(config.get("id", "")) > 255:
        raise Refused("The id of a push notification config may have at most 255 characters.")
    if not all(value.isascii() and value.isprintable() for value in _headers(config).values()):
        raise Refused("The token and the credentials of a push notification config must be printable ASCII.")


@transaction.atomic
def add(delegation_id: UUID, config: dict[str, Any], version: str) -> dict[str, Any]:
    """Store a config that has passed `check`. One with the same id is replaced."""
    delegation = Delegation.objects.locked().defer("task", "result").find(delegation_id)
    name = config.get("id") or (str(delegation_id) if version == "0.3" else _new_name(delegation_id, config["url"]))
    config = {**config, "id": name, "taskId": str(delegation_id)}
    if delegation.push_configs.exclude(name=config["id"]).count() >= MOST_CONFIGS:
        raise Refused(f"A task may have at most {MOST_CONFIGS} push notification configs.")
    stored = {"version": version, "ciphertext": cipher.encrypt(json.dumps(config))}
    row, created = delegation.push_configs.update_or_create(name=config["id"], defaults=stored)
    if created and delegation.final:  # a quick task ends before its client has asked to be told
        _notify(row, tasks.read(delegation_id))
    # So that no other row's change of status costs a query.
    Delegation.objects.filter(pk=delegation_id).update(options=delegation.options | {"notify": True})
    return config


def configs(delegation_id: UUID) -> list[dict[str, Any]]:
    return [_read(stored) for stored in PushConfig.objects.filter(delegation=delegation_id).order_by("id")]


@transaction.atomic
def remove(delegation_id: UUID, name: str) -> None:
    """Remove a config, and the notifications that have yet to reach its address."""
    PushConfig.objects.filter(delegation=delegation_id, name=name).delete()
    unsent = Webhook.objects.filter(due_at__isnull=False, type=KIND, delegation_id=delegation_id)
    with suppress(cipher.Unreadable):
        unsent.exclude(url__in=[config["url"] for config in configs(delegation_id)]).delete()


@receiver(signals.moved)
def notify_at_rest(delegation: Delegation, **_: Any) -> None:
    if delegation.options.get("notify") and (delegation.settled or delegation.status == Status.WAITING):
        task = tasks.read(delegation.id)
        for stored in delegation.push_configs.all() if tasks.at_rest(task) else ():
            with suppress(cipher.Unreadable):  # a lost key must not keep a delegation from ending
                _notify(stored, task)


def _new_name(delegation_id: UUID, url: str) -> str:
    """Name a config that has no id after its task, unless it would then replace one for another address."""
    taken = any(config["id"] == str(delegation_id) and config["url"] != url for config in configs(delegation_id))
    return str(uuid5(delegation_id, url) if taken else delegation_id)


def _notify(stored: PushConfig, task: dict[str, Any]) -> None:
    config, body = _read(stored), {"task": task} if stored.version == "1.0" else v03.task(task)
    outbox.enqueue(config["url"], KIND, body, headers=_headers(config), delegation_id=stored.delegation_id)


def _read(stored: PushConfig) -> dict[str, Any]:
    return dict(json.loads(cipher.decrypt(stored.ciphertext, f"of the push notification config {stored.name}")))


def _headers(config: dict[str, Any]) -> dict[str, str]:
    headers = {"X-A2A-Notification-Token": config["token"]} if "token" in config else {}
    if "credentials" in (authentication := config.get("authentication", {})):
        headers["Authorization"] = f"{authentication.get('scheme', 'Bearer')} {authentication['credentials']}"
    return headers
