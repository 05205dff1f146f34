"""Reads request bodies: bounded, strictly JSON, and safe to store."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import IO, Any

from django.conf import settings
from rest_framework import serializers
from rest_framework.negotiation import DefaultContentNegotiation
from rest_framework.parsers import BaseParser
from rest_framework.renderers import BaseRenderer
from rest_framework.request import Request

from molecule_runtime.text import clean
from workspaces.errors import Refused, TooLarge

# DRF would take 5 for a string, "5" for a number and 5 for a UUID.
JSON_TYPES: list[tuple[Any, tuple[type, ...], str]] = [
    (serializers.CharField | serializers.UUIDField | serializers.DateTimeField, (str,), "a string"),
    (serializers.BooleanField, (bool,), "true or false"),
    (serializers.IntegerField, (int, float), "a whole number"),
    (serializers.FloatField, (int, float), "a number"),
    (serializers.ListField, (list,), "a list"),
    (serializers.DictField | serializers.Serializer, (dict,), "an object"),
]

# A text that a client may leave out, or send empty or null.
optional_text = partial(serializers.CharField, required=False, allow_blank=True, allow_null=True)


def too_large(limit: int) -> TooLarge:
    return TooLarge(f"The request is larger than {limit} bytes.")


def parse_json(body: bytes) -> Any:
    # A route's extra room is for long strings. Filled with `{},` it would take gigabytes to parse.
    if len(body) > (most := settings.MAX_REQUEST_BYTES) and sum(map(body.count, b",[{")) > most:
        raise TooLarge(f"The JSON has more than {most} commas and brackets.")
    too_deep = Refused(f"The JSON is nested more than {settings.MAX_JSON_DEPTH} levels deep.")
    try:
        value = json.loads(body.decode("utf-8-sig"), parse_float=_finite, parse_constant=_finite)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise Refused(f"The body is not valid JSON: {error}.") from None
    level = [value]
    for _ in range(settings.MAX_JSON_DEPTH + 1):
        if not (containers := [item for item in level if isinstance(item, dict | list)]):
            return clean(value)
        level = [inner for item in containers for inner in (item.values() if isinstance(item, dict) else item)]
    raise too_deep


class JsonParser(BaseParser):
    media_type = "application/json"

    def parse(self, stream: IO[Any], media_type: str | None = None, parser_context: Any = None) -> Any:
        return parse_json(stream.read())  # `ApiView.initial` has checked its length


class Negotiation(DefaultContentNegotiation):
    """Reads a body as JSON whatever its label, since `curl -d` calls it a form, and always answers in JSON."""

    def select_parser(self, request: Request, parsers: Iterable[BaseParser]) -> BaseParser | None:
        parsers = list(parsers)
        fallback = next((parser for parser in parsers if isinstance(parser, JsonParser)), None)
        return super().select_parser(request, parsers) or fallback

    def select_renderer(
        self, request: Request, renderers: Iterable[BaseRenderer], format_suffix: str | None = None
    ) -> tuple[BaseRenderer, str]:
        renderer = next(iter(renderers))
        return renderer, renderer.media_type


class Strict(serializers.Serializer[Any]):
    """A request body whose values must have their JSON types. Unknown fields are ignored."""

    def run_validation(self, data: Any = serializers.empty) -> Any:
        if self.parent is None and not isinstance(data, Mapping):
            raise Refused("The body must be a JSON object.")
        return super().run_validation(data)

    def to_internal_value(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            wrong = {
                name: [fault] for name, field in self.fields.items() if (fault := _type_error(field, data.get(name)))
            }
            if wrong:
                raise serializers.ValidationError(wrong)
        return super().to_internal_value(data)


def _type_error(field: Any, value: Any) -> str:
    if value is None:
        return ""
    for kinds, types, name in JSON_TYPES:
        if isinstance(field, kinds) and type(value) not in types:
            return f"Must be {name}."
    if isinstance(field, serializers.ListField | serializers.DictField):
        items = value.values() if isinstance(value, dict) else value
        return next((f"Each item {fault.lower()}" for item in items if (fault := _type_error(field.child, item))), "")
    return ""


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text[:20]} is not a finite number")
    return number
