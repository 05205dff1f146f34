"""Each stated limit at its default, against a web process that could not hold what it is offered."""

import json
import resource
import select
import socket
from contextlib import suppress

import psutil
import pytest
from django.db import connection

from delegations.models import Delegation
from tests.harness.agents import submit
from tests.harness.cast import create_workspace
from workspaces.agents import tokens

pytestmark = pytest.mark.slow

MIB = 1024**2
CAP = 512 * MIB
BUFFERS = 32 * MIB  # what the sockets between us may hold
FORM = b'--x\r\nContent-Disposition: form-data; name="files"; filename="large"\r\n\r\n'


@pytest.fixture
def web(platform):
    process = psutil.Process(platform.web.pid)
    before = process.rlimit(resource.RLIMIT_DATA)
    # Threads' stacks count although they are barely used, and earlier tests decide how many there are.
    process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + CAP, before[1]))
    yield platform.web
    assert platform.web.running
    process.rlimit(resource.RLIMIT_DATA, before)
    assert platform.client.get("/workspaces").status_code == 200


def offer_a_gibibyte(web, path, chunked):
    """The status, and how much had been sent when it came."""
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {1024 * MIB}"
    head = (
        f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: {web.client.headers['Authorization']}\r\n"
        f"Content-Type: multipart/form-data; boundary=x\r\n{framing}\r\n\r\n"
    )
    piece, sent = FORM.ljust(MIB, b"a"), 0
    with socket.create_connection(("127.0.0.1", web.child.address.port), timeout=30) as link:
        link.sendall(head.encode())
        with suppress(ConnectionError):
            while sent < 1024 * MIB and not select.select([link], [], [], 0)[0]:
                link.sendall(b"%x\r\n%s\r\n" % (MIB, piece) if chunked else piece)
                sent += MIB
        return int(link.recv(12).split()[1]), sent


def refusal(answer):
    return answer.status_code, answer.json()["error"]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(("path", "limit"), [("/delegations", MIB), ("/admin/login/", MIB), ("/files", 50 * MIB)])
def test_a_request_or_file_that_is_too_large_is_refused_before_its_end(web, path, limit, chunked):
    status, sent = offer_a_gibibyte(web, path, chunked)
    assert status == 413
    assert sent < limit + BUFFERS


def test_a_request_and_a_file_may_be_as_large_as_the_limit_and_no_larger(web):
    body = json.dumps({"target_id": str(create_workspace().id), "task": "work"})
    assert [web.client.post("/delegations", content=body.ljust(MIB + n)).status_code for n in (0, 1)] == [202, 413]
    assert [web.client.post("/files", files={"files": bytes(50 * MIB + n)}).status_code for n in (0, 1)] == [201, 413]


def test_json_may_be_nested_64_deep(web):
    def nested(depth):
        inner = "[" * (depth - 1) + "]" * (depth - 1)
        return web.client.post("/workspaces", content=f'{{"name": "a", "runtime": "echo", "other": {inner}}}')

    assert nested(64).status_code == 201
    for depth in (65, 500_000):
        assert refusal(nested(depth)) == (400, "The JSON is nested more than 64 levels deep.")


def test_the_room_for_an_artifact_cannot_be_filled_with_millions_of_small_values(web):
    delegation = submit(create_workspace(runtime="external", external=True))
    answer = web.client.post(f"/delegations/{delegation.id}/operations", content=b"[" + b"{}," * (20 * MIB) + b"{}]")
    assert answer.status_code == 413


def test_the_tree_may_be_32_deep(web):
    parent = None
    for _ in range(32):
        parent = create_workspace(parent=parent)
    answer = web.client.post("/workspaces", json={"name": "a", "runtime": "echo", "parent_id": str(parent.id)})
    assert refusal(answer) == (400, "parent_id: the tree would be more than 32 levels deep.")


def test_delegations_may_be_nested_8_deep(web):
    boss = create_workspace()
    first, *others = (create_workspace(f"agent{n}", boss, runtime="external", external=True) for n in range(10))
    source, parent_id, answers = first, str(submit(first).id), []
    for target in others:
        body = {"target_id": str(target.id), "task": "work", "parent_id": parent_id}
        bearer = {"Authorization": f"Bearer {tokens.issue(source.id)}"}
        answers.append(web.client.post("/delegations", json=body, headers=bearer))
        source, parent_id = target, answers[-1].json().get("id")
    assert [answer.status_code for answer in answers[:8]] == [202] * 8
    assert refusal(answers[8]) == (400, "Delegations may be nested at most 8 deep.")


def test_a_workspace_may_have_10000_queued(web):
    workspace = create_workspace("busy")
    web.client.post(f"/workspaces/{workspace.id}/pause").raise_for_status()
    first = submit(workspace)
    columns = ", ".join(f'"{f.column}"' for f in Delegation._meta.fields if not (f.primary_key or f.generated))
    with connection.cursor() as cursor:
        cursor.execute(
            f"INSERT INTO delegations_delegation (id, {columns}) SELECT gen_random_uuid(), {columns} "
            "FROM delegations_delegation, generate_series(2, 9999) WHERE id = %s",
            [first.id],
        )
    body = {"target_id": str(workspace.id), "task": "work"}
    assert web.client.post("/delegations", json=body).status_code == 202
    answer = web.client.post("/delegations", json=body)
    assert refusal(answer) == (429, "busy already has 10000 delegations queued; try again later.")
