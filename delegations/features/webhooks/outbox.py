"""Sends each message at least once. A receiver tells a repeat by its `webhook-id`."""

import base64
import json
import logging
import time
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from datetime import timedelta
from typing import Any
from uuid import UUID

import httpx
import standardwebhooks
from django.conf import settings
from django.core.serializers.json import DjangoJSONEncoder
from django.db import transaction
from django.db.models import F, Func, TextField, Value
from django.db.models.functions import Now
from django.utils import timezone
from django.utils.crypto import salted_hmac

from delegations.models import Webhook
from molecule_runtime.text import clean, preview
from workspaces.infrastructure import background, cipher, outbound
from workspaces.infrastructure.periodic import one_at_a_time
from workspaces.infrastructure.threads import release_connection

logger = logging.getLogger(__name__)

RETRY_AFTER_S = (2, 10, 60, 300, 1800, 2 * 3600, 5 * 3600, 10 * 3600)
TIMEOUT_S = 10
CLAIM = timedelta(seconds=3 * TIMEOUT_S)  # if its sender dies, a message is due again after this
BATCH = 16
LONGEST_PASS_S = 5
LOOK_EVERY_S = 0.5

# The most messages on their way at once. A receiver that never answers fills only its own share.
TO_ONE_URL, TO_ONE_HOST, TO_ALL = 16, 48, 512
CROWDED = TO_ALL // 2  # from here on a share is one message, which leaves room however many receivers hang
HOST = Func("url", Value("^[^/]*/*([^/?#]*)"), function="substring", output_field=TextField())

_in_flight: dict[Future[None], Any] = {}  # webhooks, each annotated with its `host`


def secret() -> str:
    derived = salted_hmac("delegations.webhooks", "", algorithm="sha256").digest()
    return settings.WEBHOOK_SECRET or f"whsec_{base64.b64encode(derived).decode()}"


def enqueue(
    url: str, kind: str, body: Any, *, headers: Mapping[str, str] | None = None, delegation_id: UUID | None = None
) -> None:
    """Queue a message, with `body` as JSON. Call it in the transaction of what the message tells."""
    Webhook.objects.create(
        url=url,
        type=kind,
        body=json.dumps(body, cls=DjangoJSONEncoder),
        headers=cipher.encrypt(json.dumps(dict(headers))) if headers else "",
        delegation_id=delegation_id,
    )


@one_at_a_time
def send_due() -> None:
    """Send what is due, side by side. Messages that are in flight when a pass ends are left to the next."""
    until = time.monotonic() + LONGEST_PASS_S
    while time.monotonic() < until:
        for sent in [sent for sent in _in_flight if sent.done()]:
            _record(_in_flight[sent], sent.exception())
            del _in_flight[sent]
        due = _claim()
        _in_flight.update({background.start(_send(webhook)): webhook for webhook in due})
        if not _in_flight:
            return
        if not due:
            release_connection()
            wait(_in_flight, LOOK_EVERY_S, FIRST_COMPLETED)


@transaction.atomic
def _claim() -> list[Webhook]:
    """Claim the oldest due messages whose receivers have room."""
    urls = Counter(webhook.url for webhook in _in_flight.values())
    hosts = Counter(webhook.host for webhook in _in_flight.values())
    to_one_host = TO_ONE_HOST if len(_in_flight) < CROWDED else 1
    due = (
        Webhook.objects.filter(due_at__lte=Now())
        .annotate(host=HOST)
        .exclude(url__in=[url for url, count in urls.items() if count >= TO_ONE_URL])
        .exclude(host__in=[host for host, count in hosts.items() if count >= to_one_host])
    )
    claimed: list[Webhook] = []
    for webhook in due.order_by("due_at").select_for_update(skip_locked=True)[: min(BATCH, TO_ALL - urls.total())]:
        if urls[webhook.url] < TO_ONE_URL and hosts[webhook.host] < to_one_host:
            urls[webhook.url] += 1
            hosts[webhook.host] += 1
            claimed.append(webhook)
    ids = [webhook.id for webhook in claimed]
    Webhook.objects.filter(pk__in=ids).update(due_at=Now() + CLAIM, attempts=F("attempts") + 1)
    return claimed


async def _send(webhook: Webhook) -> None:
    now, message_id = timezone.now(), f"msg_{webhook.id.hex}"
    headers = {
        "content-type": "application/json",
        **(json.loads(cipher.decrypt(webhook.headers, "of a webhook")) if webhook.headers else {}),
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": standardwebhooks.Webhook(secret()).sign(message_id, now, webhook.body),
    }
    async with outbound.client(timeout=TIMEOUT_S) as http:
        (await http.post(webhook.url, content=webhook.body, headers=headers)).raise_for_status()


def _record(webhook: Webhook, error: BaseException | None) -> None:
    row = Webhook.objects.filter(pk=webhook.id)
    if error is None:
        row.update(due_at=None, delivered_at=Now(), error="", headers="")
        return
    row = row.filter(attempts=webhook.attempts + 1)  # unless another worker has tried it since
    # Not httpx's own sentence: it holds the URL, which is often the receiver's only credential.
    code = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
    why = f"The receiver answered {code}." if code else preview(clean(f"{type(error).__name__}: {error}"), 500)
    if code == 410 or isinstance(error, outbound.Blocked) or webhook.attempts >= len(RETRY_AFTER_S):
        logger.warning("Gave up the webhook %s. %s", webhook.id, why, extra={"event": "webhook.abandoned"})
        row.update(due_at=None, error=why, headers="")
    else:
        row.update(due_at=Now() + timedelta(seconds=RETRY_AFTER_S[webhook.attempts]), error=why)
