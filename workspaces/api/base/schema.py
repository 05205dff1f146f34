"""What the OpenAPI document says of every route."""

import inspect
from typing import Any

from drf_spectacular import openapi
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.plumbing import get_doc
from drf_spectacular.types import OpenApiTypes
from rest_framework import serializers

from workspaces.api.access import BearerAuthentication, Open

EVENT_STREAM = {(200, "text/event-stream"): OpenApiTypes.STR}


class Error(serializers.Serializer[Any]):
    error = serializers.CharField(help_text="A sentence that names the cause.")


class Done(serializers.Serializer[Any]):
    status = serializers.CharField()


class PageQuery(serializers.Serializer[Any]):
    """The query of a route that answers with `ApiView.page`. Subclass it to add filters."""

    limit = serializers.IntegerField(min_value=1, default=100, help_text="More than 1000 counts as 1000.")
    cursor = serializers.RegexField(
        "^[A-Za-z0-9+/=]+$", required=False, help_text="Taken from the `Link` header of the page before."
    )


class AutoSchema(openapi.AutoSchema):
    def get_description(self) -> str:  # type: ignore[override]
        """Use the docstring of the handler or of its view. That of a base class is about our code, not the route."""
        own = inspect.cleandoc(type(self.view).__doc__ or "")
        return get_doc(getattr(self.view, self.method.lower(), None)) or own

    def get_operation(self, *args: Any, **kwargs: Any) -> dict[str, Any] | None:
        operation = super().get_operation(*args, **kwargs)
        if operation is not None:
            content = {"application/json": {"schema": self.resolve_serializer(Error, "response").ref}}
            operation["responses"].setdefault("4XX", {"description": "Refused.", "content": content})
            operation["responses"].setdefault("503", {"description": "Unavailable for now.", "content": content})
            if Open in self.view.permission_classes:
                operation["security"] = [{"bearer": []}, {}]
        return operation


class BearerScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    target_class = BearerAuthentication
    name = "bearer"

    def get_security_definition(self, auto_schema: openapi.AutoSchema) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer", "description": "The admin token, or a workspace's."}
