"""GET /health. It takes no credential, so it names the part that fails and says no more."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import redis
from django.conf import settings
from django.db import Error as DatabaseError
from django.db import connection
from django.http import HttpRequest, HttpResponseBase, JsonResponse
from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers

from delegations.executors.watchdog import recovery
from molecule.monitoring.queries import watchdog_jobs
from scheduler.periodic import tick
from workspaces.api.base import ApiView, Open
from workspaces.infrastructure import broker, disk, sql
from workspaces.infrastructure.database.base import seconds_since_read_only
from workspaces.infrastructure.storage import health as storage

TIMEOUT_S = 2
EACH_SECOND = (recovery.JOB, tick.JOB)
NO_ANSWER = {
    "broker": "The broker (Redis) does not answer.",
    "database": "The database does not answer.",
    "disk": "The disk does not answer.",
    "storage": "Storage cannot be used; `molecule status` has the cause.",
}
READ_ONLY = "The database is read-only."
NO_TICK = "The periodic tick has stopped; check beat and the control worker."

Faults = dict[str, str]  # a sentence for each part that fails

Report = inline_serializer(
    "Health",
    {
        "status": serializers.ChoiceField(["ok", "failing"]),
        "failing": serializers.ListField(child=serializers.ChoiceField([*NO_ANSWER, "tick"])),
        "error": serializers.CharField(required=False),
    },
)


def database_faults() -> Faults:
    try:
        if sql.execute("SELECT current_setting('transaction_read_only')::bool AS refuses")[0].refuses:
            return {"database": READ_ONLY}
        late = any(job.late for job in watchdog_jobs() if job.name in EACH_SECOND)
    except DatabaseError:
        return {"database": NO_ANSWER["database"]}
    was_read_only = seconds_since_read_only() < settings.TICK_OVERDUE_S  # a tick that ran could not record it
    return {"tick": NO_TICK} if late and not was_read_only else {}


def broker_faults() -> Faults:
    try:
        with broker.client(TIMEOUT_S) as client:
            client.ping()
    except redis.RedisError:
        return {"broker": NO_ANSWER["broker"]}
    return {}


def disk_faults() -> Faults:
    return {"disk": " ".join(found)} if (found := disk.shortages()) else {}


def storage_faults() -> Faults:
    return {"storage": NO_ANSWER["storage"]} if storage.faults() else {}


class HealthCheck:
    """Runs a check on a thread of its own, one at a time: a frozen server never lets it return."""

    def __init__(self, part: str, check: Callable[[], Faults]) -> None:
        self.part, self.check = part, check
        self.thread = ThreadPoolExecutor(1, f"health-{part}")
        self.running: Future[Faults] | None = None

    async def faults(self) -> Faults:
        if self.running is None or self.running.done():
            self.running = self.thread.submit(self._run)
        running, loop = self.running, asyncio.get_running_loop()
        # Polled, because a callback for each request would pile up on a check that hangs.
        give_up_at = loop.time() + TIMEOUT_S
        while not running.done() and loop.time() < give_up_at:  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        return running.result() if running.done() else {self.part: NO_ANSWER[self.part]}

    def _run(self) -> Faults:
        try:
            return self.check()
        finally:
            connection.close()


CHECKS = (
    HealthCheck("broker", broker_faults),
    HealthCheck("database", database_faults),
    HealthCheck("disk", disk_faults),
    HealthCheck("storage", storage_faults),
)


class Health(ApiView):
    permission_classes = [Open]

    async def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:  # type: ignore[override]
        # Not through the threads that requests share, which may all be waiting for a frozen database.
        return await (self.get if request.method in ("GET", "HEAD") else super().dispatch)(request)

    @extend_schema(responses={200: Report, 503: Report})
    async def get(self, request: HttpRequest) -> JsonResponse:
        """200 when the database, the broker, the disk, the storage and the periodic tick are all well."""
        found = await asyncio.gather(*(check.faults() for check in CHECKS))
        failing = {part: sentence for faults in found for part, sentence in faults.items()}
        report: dict[str, Any] = {"status": "failing" if failing else "ok", "failing": list(failing)}
        if failing:
            report["error"] = " ".join(failing.values())
        return JsonResponse(report, status=503 if failing else 200, headers={"Cache-Control": "no-store"})
