"""A small cast of workspaces, and clients to call the API as each of them.

boss ─┬─ alice ── intern        outsider
      └─ bob
"""

import json
from types import SimpleNamespace

import pytest
from django.conf import settings
from django.test import Client

from workspaces.agents import tokens
from workspaces.setup import lifecycle


class Api(Client):
    """Speaks JSON: `api.post("/workspaces", {"name": "x"}).json()`. Bytes and strings are sent as they are."""

    def __init__(self, token=None):
        super().__init__(headers={"Authorization": f"Bearer {token}"} if token else {})
        self.token = token

    def send(self, method, path, body=None, content_type="application/json", **extra):
        if not isinstance(body, str | bytes):
            body = "" if body is None else json.dumps(body, default=str)
        return self.generic(method, path, body, content_type, **extra)

    def post(self, path, data=None, **extra):
        return self.send("POST", path, data, **extra)

    def put(self, path, data=None, **extra):
        return self.send("PUT", path, data, **extra)

    def patch(self, path, data=None, **extra):
        return self.send("PATCH", path, data, **extra)


def create_workspace(name="agent", parent=None, **fields):
    """An `echo` workspace, unless `runtime`, `external` or `config_path` says otherwise."""
    if "config_path" not in fields:
        fields.setdefault("runtime", "echo")
    return lifecycle.create(name=name, parent_id=parent and parent.id, **fields)


@pytest.fixture
def make_workspace(db):
    return create_workspace


@pytest.fixture
def workspace(db):
    return create_workspace()


@pytest.fixture
def cast(db):
    boss = create_workspace("boss")
    alice = create_workspace("alice", boss)
    return SimpleNamespace(
        boss=boss,
        alice=alice,
        bob=create_workspace("bob", boss),
        intern=create_workspace("intern", alice),
        outsider=create_workspace("outsider"),
    )


@pytest.fixture
def api(db):
    """The API, with the admin token."""
    return Api(settings.ADMIN_TOKEN)


@pytest.fixture
def api_as(db):
    """`api_as(workspace)` is the API, with a new token of that workspace."""
    return lambda workspace: Api(tokens.issue(workspace.id))


@pytest.fixture
def stranger(db):
    """The API, with no credential."""
    return Api()
