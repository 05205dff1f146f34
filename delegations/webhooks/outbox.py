"""Sends each message at least once. A receiver tells a repeat by its `webhook-id`."""

import asyncio
import base64
import json
import logging
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any
from uuid import UUID

import httpx
import standardwebhooks
from django.conf import settings
from django.core.serializers.json import DjangoJSONEncoder
from django.db import connection, transaction
from django.db.models import F
from django.db.models.functions import Now
from django.utils import timezone
from django.utils.crypto import salted_hmac

from delegations.models import Webhook
from molecule_runtime.text import clean, preview
from workspaces import cipher, outbound
from workspaces.periodic import one_at_a_time

logger = logging.getLogger(__name__)

RETRY_AFTER_S = (2, 10, 60, 300, 1800, 2 * 3600, 5 * 3600, 10 * 3600)
TIMEOUT_S = 10
CLAIM = timedelta(seconds=3 * TIMEOUT_S)  # if its sender dies, a message is due again after this
BATCH = 50
LONGEST_PASS_S = 5


def secret() -> str:
    derived = salted_hmac("delegations.webhooks", "", algorithm="sha256").digest()
    return settings.WEBHOOK_SECRET or f"whsec_{base64.b64encode(derived).decode()}"


def enqueue(
    url: str, kind: str, body: Any, *, headers: Mapping[str, str] | None = None, delegation_id: UUID | None = None
) -> None:
    """Call it in the transaction of what the message tells. `body` is sent as JSON."""
    Webhook.objects.create(
        url=url,
        type=kind,
        body=json.dumps(body, cls=DjangoJSONEncoder),
        headers=cipher.encrypt(json.dumps(dict(headers))) if headers else "",
        delegation_id=delegation_id,
    )


@one_at_a_time
def send_due() -> None:
    until = time.monotonic() + LONGEST_PASS_S
    while time.monotonic() < until and (due := _claim()):
        if not connection.in_atomic_block:
            connection.close()
        for webhook, error in zip(due, asyncio.run(_send_all(due)), strict=True):
            _record(webhook, error)


@transaction.atomic
def _claim() -> list[Webhook]:
    due = Webhook.objects.filter(due_at__lte=Now()).order_by("due_at").select_for_update(skip_locked=True)
    claimed = list(due[:BATCH])
    Webhook.objects.filter(pk__in=[w.id for w in claimed]).update(due_at=Now() + CLAIM, attempts=F("attempts") + 1)
    return claimed


async def _send_all(due: list[Webhook]) -> list[BaseException | None]:
    async with outbound.client(timeout=TIMEOUT_S) as http:
        return await asyncio.gather(*(_send(http, webhook) for webhook in due), return_exceptions=True)


async def _send(http: httpx.AsyncClient, webhook: Webhook) -> None:
    now, message_id = timezone.now(), f"msg_{webhook.id.hex}"
    headers = {
        "content-type": "application/json",
        **(json.loads(cipher.decrypt(webhook.headers, "of a webhook")) if webhook.headers else {}),
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": standardwebhooks.Webhook(secret()).sign(message_id, now, webhook.body),
    }
    (await http.post(webhook.url, content=webhook.body, headers=headers)).raise_for_status()


def _record(webhook: Webhook, error: BaseException | None) -> None:
    row = Webhook.objects.filter(pk=webhook.id)
    if error is None:
        row.update(due_at=None, delivered_at=Now(), error="", headers="")
        return
    # Not httpx's own sentence: it holds the URL, which is often the receiver's only credential.
    code = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
    why = f"The receiver answered {code}." if code else preview(clean(f"{type(error).__name__}: {error}"), 500)
    if code == 410 or isinstance(error, outbound.Blocked) or webhook.attempts >= len(RETRY_AFTER_S):
        logger.warning("Gave up the webhook %s. %s", webhook.id, why, extra={"event": "webhook.abandoned"})
        row.update(due_at=None, error=why, headers="")
    else:
        row.update(due_at=Now() + timedelta(seconds=RETRY_AFTER_S[webhook.attempts]), error=why)
