from typing import Any

from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.features.webhooks import outbox
from workspaces.api.base import ApiView
from workspaces.errors import Refused
from workspaces.infrastructure import outbound


class WebhookUrl(serializers.CharField):
    def __init__(self, **kwargs: Any) -> None:
        defaults: dict[str, Any] = {"required": False, "allow_null": True, "help_text": "Gets the result, signed."}
        super().__init__(max_length=2000, **defaults | kwargs)

    def to_internal_value(self, data: Any) -> str:
        url = super().to_internal_value(data)
        try:
            outbound.check(url)
        except Refused as refusal:
            raise serializers.ValidationError(str(refusal)) from None
        return url


class SigningSecret(ApiView):
    @extend_schema(responses=inline_serializer("SigningSecret", {"secret": serializers.CharField()}))
    def get(self, request: Request) -> Response:
        """The secret with which a receiver verifies our webhooks."""
        return Response({"secret": outbox.secret()})
