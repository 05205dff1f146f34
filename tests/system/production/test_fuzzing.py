"""Schemathesis sends each operation of the OpenAPI document sound and unsound requests, the same ones every time."""

import os
import re

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.harness.cast import create_workspace
from tests.workspaces.api.routes import PARAMETERS
from workspaces.agents import tokens

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 8))
ENDLESS = {"/workspaces/{workspace_id}/events/stream"}
ADDRESS = re.compile(r"https?:|.*://", re.IGNORECASE | re.DOTALL)
UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


class Pins:
    """Replaces whatever would make the platform connect, read a folder, start a program or wait."""

    def __init__(self, url, folder):
        self.url = url
        self.fields = {"config_path": folder, "dir": folder, "runtime": "echo", "runtime_config": {}, "wait": 0}
        self.fields["template"] = {"name": "org", "workspaces": [{"name": "member", "runtime": "echo"}]}

    def apply(self, value, workspace_id, name=""):
        if name in self.fields:
            return self.fields[name]
        if isinstance(value, dict):
            return {key: self.apply(item, workspace_id, key) for key, item in value.items()}
        if isinstance(value, list):
            return [self.apply(item, workspace_id, name) for item in value]
        if isinstance(value, str) and (name.lower().endswith(("url", "uri")) or ADDRESS.match(value)):
            return self.url
        if isinstance(value, str) and name in ("id", "workspace_id", "target_id") and UUID.fullmatch(value):
            return workspace_id  # or nearly every answer would be 404
        return value


def actors(operation, admin):
    """Pairs of a credential and the real things that the path may name."""
    hosted = create_workspace("hosted")
    external = create_workspace("external", hosted, runtime="external", external=True)
    own = f"Bearer {tokens.issue(external.id)}"
    named = {name for name in PARAMETERS if f"{{{name}}}" in operation.path} | {"workspace_id"}
    ids = [{name: str(PARAMETERS[name](workspace)) for name in named} for workspace in (hosted, external)]
    return [(admin, ids[0]), (admin, ids[1]), (own, ids[1])]


def fuzz(operation, platform, pins, statuses):
    from schemathesis import GenerationMode
    from schemathesis.specs.openapi import checks

    conforms = [checks.status_code_conformance, checks.content_type_conformance, checks.response_schema_conformance]
    cast = actors(operation, platform.client.headers["Authorization"])
    cases = st.one_of(operation.as_strategy(generation_mode=mode) for mode in GenerationMode)

    @settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases, st.sampled_from(cast))
    def send(case, actor):
        credential, ids = actor
        case.path_parameters = {name: ids.get(name, value) for name, value in (case.path_parameters or {}).items()}
        case.query = pins.apply(case.query, ids["workspace_id"])
        if isinstance(case.body, dict | list):
            case.body = pins.apply(case.body, ids["workspace_id"])
        answer = case.call(platform.url, headers={"Authorization": credential}, allow_redirects=False, timeout=60)
        statuses.append(answer.status_code)
        assert answer.status_code < 500 or operation.path == "/health", (case.query, case.body, answer.text)
        case.validate_response(answer, checks=conforms)

    send()


def test_no_request_gets_a_server_error_and_every_answer_fits_the_schema(platform, receiver, tmp_path, monkeypatch):
    import schemathesis  # only the slow suite installs it

    schemathesis.serializer.alias("application/gzip", "application/octet-stream")
    monkeypatch.setenv("no_proxy", "*")
    (tmp_path / "config.yaml").write_text("name: imported\nruntime: echo\n")
    pins = Pins(receiver.url, str(tmp_path))
    schema = schemathesis.openapi.from_dict(platform.client.get("/api/schema").raise_for_status().json())
    operations = [found.ok() for found in schema.get_all_operations()]

    faults, statuses = {}, []
    for operation in operations:
        try:
            if operation.path not in ENDLESS:
                fuzz(operation, platform, pins, statuses)
        except (Exception, BaseExceptionGroup) as fault:
            faults[operation.label] = "\n".join(map(str, [fault, *getattr(fault, "exceptions", ())]))[:2000]
    assert not faults, "\n\n".join(f"{label}: {fault}" for label, fault in faults.items())
    accepted = sum(status < 300 for status in statuses)
    print(f"{len(operations)} operations, {len(statuses)} requests, {accepted} accepted")
    assert accepted > len(statuses) / 5, "Too few requests got past the door."
