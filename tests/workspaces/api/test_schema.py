import io

import jsonschema
from django.core.management import call_command

from tests.workspaces.api.routes import api_routes
from workspaces.agents import activity
from workspaces.setup import secrets


def as_json_schema(shape):
    """OpenAPI 3.0 has a word of its own for null."""
    if isinstance(shape, list):
        return [as_json_schema(item) for item in shape]
    if not isinstance(shape, dict):
        return shape
    plain = {key: as_json_schema(value) for key, value in shape.items()}
    return {"anyOf": [plain, {"type": "null"}]} if shape.get("nullable") is True else plain


def test_the_document_is_valid_and_guesses_nothing():
    document = io.StringIO()
    call_command("spectacular", validate=True, fail_on_warn=True, stdout=document)
    assert "/registry/heartbeat" in document.getvalue()


def test_a_route_is_described_by_its_own_docstring_alone(schema):
    assert schema["paths"]["/delegations/{delegation_id}/cancel"]["post"]["description"].startswith("Cancel it")
    assert "description" not in schema["paths"]["/budgets"]["get"]


def test_every_answer_fits_its_schema(schema, api, victim):
    activity.deliver(victim.id, "hello")
    secrets.store(None, {"KEY": "value"})
    components = as_json_schema(schema["components"])
    sound = {"name": "a", "external": True, "message": "a", "key": "A", "value": "a", "activity_type": "error"}
    # Deleting comes last, the victim itself last of all.
    for route in sorted(api_routes(), key=lambda r: (r.method == "DELETE", -len(r.pattern))):
        if operation := schema["paths"].get(route.pattern, {}).get(route.method.lower()):
            answer = api.send(route.method, route.path(victim), sound | route.body(victim))
            status = str(answer.status_code)
            described = operation["responses"].get(status) or operation["responses"].get(f"{status[0]}XX")
            assert described, (route, status)
            if answer.get("Content-Type") == "application/json":
                shape = as_json_schema(described["content"]["application/json"]["schema"])
                validator = jsonschema.Draft202012Validator({**shape, "components": components})
                assert [error.message for error in validator.iter_errors(answer.json())] == [], route
