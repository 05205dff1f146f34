"""GET /health. It takes no credential, so it names the part that fails and says no more."""

from datetime import timedelta

import redis
from django.conf import settings
from django.db import Error as DatabaseError
from django.db.models.functions import Now
from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.models import Pulse
from delegations.watchdog import recovery
from workspaces.api.base import ApiView, Open

LONGEST_SILENCE = timedelta(seconds=5)  # recovery ticks each second
FAULTS = {
    "database": "The database does not answer.",
    "broker": "The broker (Redis) does not answer.",
    "tick": "The periodic tick has stopped; check beat and the control worker.",
}

Report = inline_serializer(
    "Health",
    {
        "status": serializers.ChoiceField(["ok", "failing"]),
        "failing": serializers.ListField(child=serializers.ChoiceField(list(FAULTS))),
        "error": serializers.CharField(required=False),
    },
)


def database_faults() -> list[str]:
    try:
        ticking = Pulse.objects.filter(name=recovery.PULSE, at__gt=Now() - LONGEST_SILENCE).exists()
    except DatabaseError:
        return ["database"]
    return [] if ticking else ["tick"]


def broker_faults() -> list[str]:
    try:
        with redis.Redis.from_url(settings.REDIS_URL, socket_connect_timeout=2, socket_timeout=2, retry=None) as client:
            client.ping()
    except redis.RedisError:
        return ["broker"]
    return []


class Health(ApiView):
    permission_classes = [Open]

    @extend_schema(responses={200: Report, 503: Report})
    def get(self, request: Request) -> Response:
        """200 when the database, the broker and the periodic tick are all well."""
        if failing := broker_faults() + database_faults():
            error = " ".join(FAULTS[part] for part in failing)
            return Response({"status": "failing", "failing": failing, "error": error}, 503)
        return Response({"status": "ok", "failing": []})
