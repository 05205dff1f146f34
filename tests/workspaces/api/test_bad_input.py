"""Sends bad input to every route, guided by the OpenAPI document."""

import base64
import json

import pytest
from django.db import transaction

from tests.workspaces.api.routes import JSON_RPC, LARGE, api_routes

MALFORMED = {
    b'{"name": ': (400, "not valid JSON"),
    b'{"name": "\xff"}': (400, "not valid JSON"),
    b'{"a": NaN}': (400, "finite"),
    b'{"a": 1e999}': (400, "finite"),
    b'{"a": ' + b"9" * 5000 + b"}": (400, "not valid JSON"),
    b"[]": (400, "object"),
    b"null": (400, "object"),
    b'{"a":' * 65 + b"1" + b"}" * 65: (400, "nested"),
    b"[" * 100_000: (400, "nested"),
    b'{"a": "' + b"x" * 1024**2 + b'"}': (413, "larger than"),
}
WRONG_TYPES = {
    "string": [7, []],
    "integer": ["7", 1.5],
    "number": ["7"],
    "boolean": ["yes"],
    "array": [7],
    "object": [7],
}
AWKWARD = {
    "string": ["a\x00b\ud800", "x" * 5000],
    "integer": [-1, 10**30],
    "number": [-1, 1e308, 10**400],
    "array": [[None]],
    "object": [{"\x00": None}],
}


@pytest.fixture
def operations(schema):
    described = ((route, schema["paths"].get(route.pattern, {}).get(route.method.lower())) for route in api_routes())
    return [(route, operation) for route, operation in described if operation]


@pytest.fixture
def bodies(schema, operations):
    """Each route that reads JSON, with the type of each of its fields."""

    def resolve(shape):
        shape = shape.get("allOf", [shape])[0]
        return schema["components"]["schemas"][shape["$ref"].rpartition("/")[2]] if "$ref" in shape else shape

    return {
        route: {
            name: resolve(field).get("type") for name, field in resolve(media["schema"]).get("properties", {}).items()
        }
        for route, operation in operations
        if (media := operation.get("requestBody", {}).get("content", {}).get("application/json"))
    }


@pytest.fixture
def attempt(api):
    """Send a request and undo it. A 500 raises."""

    def send(route, path, body=None, **extra):
        with transaction.atomic():
            answer = api.send(route.method, path, body, **extra)
            transaction.set_rollback(True)
        return answer

    return send


def names_the_cause(answer, status, cause):
    return answer.status_code == status and cause in answer.json()["error"]


def test_a_malformed_body_is_refused_with_its_cause(bodies, victim, attempt):
    assert len(bodies) > 10
    for route in bodies:
        path = route.path(victim)
        for body, (status, cause) in MALFORMED.items():
            if status == 413 and str(route) in LARGE:
                continue
            answer = attempt(route, path, body)
            assert str(route) in JSON_RPC or names_the_cause(answer, status, cause), (route, body[:20], answer.text)


def test_a_field_of_the_wrong_type_is_refused_by_name(bodies, victim, attempt):
    for route, fields in bodies.items():
        path = route.path(victim)
        for name, kind in fields.items():
            for value in WRONG_TYPES.get(kind, []):
                answer = attempt(route, path, {**route.body(victim), name: value})
                assert str(route) in JSON_RPC or names_the_cause(answer, 400, name), (route, name, value, answer.text)


def test_awkward_values_break_no_route(bodies, victim, attempt):
    required = {"name": "a", "message": "a", "key": "A", "value": "a", "activity_type": "error"}
    for route, fields in bodies.items():
        path, sound = route.path(victim), {key: required[key] for key in fields if key in required} | route.body(victim)
        for name, kind in fields.items():
            for value in [None, *AWKWARD.get(kind, [])]:
                answer = attempt(route, path, {**sound, name: value})
                assert answer.status_code < 500, (route, name, answer.text)


def test_a_bad_query_is_refused_by_name(operations, victim, attempt):
    for route, operation in operations:
        path = route.path(victim)
        for parameter in (p for p in operation.get("parameters", []) if p["in"] == "query"):
            name, shape = parameter["name"], parameter["schema"]
            typed = shape.get("type") != "string" or "format" in shape or "enum" in shape or name == "cursor"
            for value in ("%00%ED%A0%80", "nan", "%27%22"):
                answer = attempt(route, f"{path}?{name}={value}")
                assert names_the_cause(answer, 400, name) if typed else answer.status_code < 500, (route, name, value)


@pytest.mark.parametrize("path", ["/workspaces", "/events"])
def test_a_cursor_with_a_made_up_position_is_refused(api, path):
    assert names_the_cause(api.get(path, {"cursor": base64.b64encode(b"p=nonsense").decode()}), 400, "cursor")


def test_an_unknown_id_is_a_4xx_that_says_so(victim, attempt):
    sound = {"name": "a", "message": "a", "key": "A", "value": "a", "activity_type": "error"}
    for route in api_routes():
        if route.parameters and str(route) not in JSON_RPC:
            answer = attempt(route, route.path(), sound | route.body(victim))
            assert answer.status_code in (400, 404), (route, answer.text)
            assert answer.json()["error"]


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("GET", "/nowhere", 404), ("GET", "/workspaces/", 404), ("GET", "/workspaces/7", 404), ("PUT", "/events", 405)],
)
def test_unknown_routes_and_methods_answer_in_json(api, method, path, status):
    answer = api.send(method, path)
    assert (answer.status_code, list(answer.json())) == (status, ["error"])


def test_nul_and_surrogates_are_replaced_and_the_rest_is_kept(api):
    answer = api.post("/workspaces", {"name": "a\x00b\ud800c😀", "runtime": "echo"})
    assert answer.json()["name"] == "a\ufffdb\ufffdc😀"
    assert api.get("/workspaces?name=a%00b%00c😀").json()[0]["id"] == answer.json()["id"]


def test_json_may_be_nested_to_the_limit_and_labelled_as_a_form(api, workspace):
    deep = json.loads("[" * 63 + "]" * 63)
    body, form = {"activity_type": "agent_log", "metadata": deep}, "application/x-www-form-urlencoded"
    assert api.post(f"/workspaces/{workspace.id}/activity", body, content_type=form).status_code == 200
    assert workspace.activity.get().request_body == deep
