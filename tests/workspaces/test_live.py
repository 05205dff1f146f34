"""Streams and long polls, through the real ASGI application."""

import contextlib
import json
import socket
import threading

import pytest
from django.db import connection, transaction
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from tests.harness.waiting import wait_until
from workspaces.agents import activity, tokens
from workspaces.api.base import serving
from workspaces.live import feed
from workspaces.live.listener import _Listener
from workspaces.models import Event
from workspaces.setup import lifecycle
from workspaces.state import events


@contextlib.contextmanager
def follow(web, path, **headers):
    with web.stream("GET", path, headers={"Accept": "text/event-stream", **headers}) as answer:
        assert answer.status_code == 200
        yield (json.loads(line[5:]) for line in answer.iter_lines() if line.startswith("data:"))


def websocket(web, token, query=""):
    address = f"ws://127.0.0.1:{web.base_url.port}/ws{query}"
    return connect(address, additional_headers={"Authorization": f"Bearer {token}"}, proxy=None)


def get_without_reading(web, path):
    client = socket.create_connection(("127.0.0.1", web.base_url.port))
    head = f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {web.headers['Authorization']}\r\n"
    client.sendall(f"{head}Last-Event-ID: 0\r\n\r\n".encode())
    return client


def waiting_on(workspace):
    listeners = list(_Listener.running.values())
    return sum(len(listener.subscriptions.get(str(workspace.id), ())) for listener in listeners)


def test_a_stream_begins_now_or_after_the_last_event_id(web, workspace, monkeypatch):
    monkeypatch.setattr(feed, "PAGE", 2)
    path = f"/workspaces/{workspace.id}/events/stream"
    with follow(web, path) as stream:
        for n in range(5):
            events.record("NEWS", workspace.id, n=n)
        first = next(stream)
    assert first["payload"] == {"n": 0}
    with follow(web, path, **{"Last-Event-ID": str(first["id"])}) as stream:
        assert [next(stream)["payload"]["n"] for _ in range(4)] == [1, 2, 3, 4]
    assert "Last-Event-ID" in web.get(path, headers={"Last-Event-ID": "x"}).json()["error"]
    wait_until(lambda: not waiting_on(workspace))


def test_an_event_that_commits_late_reaches_those_who_follow_and_those_who_resume(web, meanwhile, workspace):
    path = f"/workspaces/{workspace.id}/events/stream"
    with follow(web, path) as stream:
        with transaction.atomic():
            late = events.record("LATE", workspace.id)
            early = meanwhile(events.record, "EARLY", workspace.id).result()
            assert next(stream)["id"] == early.id > late.id
        assert next(stream)["event"] == "LATE"
        events.record("LAST", workspace.id)
        assert next(stream)["event"] == "LAST"
    with follow(web, path, **{"Last-Event-ID": str(early.id)}) as stream:
        assert [next(stream)["event"] for _ in range(2)] == ["LATE", "LAST"]


def test_a_quiet_stream_is_kept_alive(web, workspace, monkeypatch):
    monkeypatch.setattr(feed, "KEEP_ALIVE_S", 0.05)
    with web.stream("GET", f"/workspaces/{workspace.id}/events/stream") as answer:
        assert ": keep-alive" in answer.iter_lines()


def test_a_reader_that_stops_reading_is_dropped(web, workspace, monkeypatch):
    monkeypatch.setattr(serving, "SLOW_READER_S", 0.3)
    with get_without_reading(web, f"/workspaces/{workspace.id}/events/stream"):
        wait_until(lambda: waiting_on(workspace))
        Event.objects.bulk_create(Event(name="BIG", workspace=workspace, payload={"x": "x" * 10**6}) for _ in range(12))
        wait_until(lambda: not waiting_on(workspace))


def test_a_websocket_shows_what_the_token_may_see_at_the_time(web, cast):
    token = tokens.issue(cast.alice.id)
    with websocket(web, token) as alice:

        def heard():
            return json.loads(alice.recv(30))["reason"]

        events.record("WORKSPACE_DEGRADED", cast.outsider.id, reason="another tree")
        events.record("DELEGATION_COMPLETE", cast.bob.id, reason="bob's own work", source_id=cast.boss.id)
        events.record("DELEGATION_COMPLETE", cast.bob.id, reason="work for alice", source_id=cast.alice.id)
        events.record("WORKSPACE_DEGRADED", cast.bob.id, reason="a sibling")
        assert [heard(), heard()] == ["work for alice", "a sibling"]

        lifecycle.update(cast.bob.id, parent_id=None)
        events.record("WORKSPACE_DEGRADED", cast.bob.id, reason="a sibling no more")
        events.record("NEWS", cast.alice.id, reason="her own")
        assert heard() == "her own"

        tokens.revoke(cast.alice.id, cast.alice.tokens.get().id)
        with pytest.raises(ConnectionClosed, match="revoked"):
            heard()
    with pytest.raises(InvalidStatus, match="401"), websocket(web, token):
        pass


def test_a_revoked_token_ends_its_streams_and_long_polls(web, meanwhile, workspace):
    headers = {"Authorization": f"Bearer {tokens.issue(workspace.id)}"}
    path = f"/workspaces/{workspace.id}"
    poll = meanwhile(web.get, f"{path}/activity?wait=60", headers=headers)
    with follow(web, f"{path}/events/stream", **headers) as own, follow(web, "/events", **headers) as everything:
        wait_until(lambda: waiting_on(workspace) == 3)
        tokens.revoke(workspace.id, workspace.tokens.get().id)
        assert [*own, *everything] == []
    assert poll.result().status_code == 401


def test_long_polls_hold_no_connection_or_thread_and_all_wake(web, workspace):
    path = f"/workspaces/{workspace.id}/activity?type=a2a_receive&wait="
    assert web.get(f"{path}0.05").json() == []
    threads = threading.active_count()
    with contextlib.ExitStack() as stack:
        polls = [stack.enter_context(get_without_reading(web, f"{path}60")) for _ in range(60)]
        wait_until(lambda: waiting_on(workspace) == 60)
        connection.close()
        wait_until(lambda: (stats := connection.pool.get_stats())["pool_available"] == stats["pool_size"])
        assert threading.active_count() - threads < 40
        activity.deliver(workspace.id, "wake up")
        for poll in polls:
            assert poll.recv(15) == b"HTTP/1.1 200 OK"


def test_a_stream_outlives_a_restart_of_postgres_during_which_the_api_says_503(web, workspace, servers, monkeypatch):
    with follow(web, f"/workspaces/{workspace.id}/events/stream") as stream:
        events.record("BEFORE", workspace.id)
        assert next(stream)["event"] == "BEFORE"
        connection.close()
        servers.postgres.stop()
        try:
            with monkeypatch.context() as patch:
                patch.setattr(connection.pool, "timeout", 0.2)
                refused = web.get("/workspaces")
        finally:
            servers.postgres.start()
            servers.postgres.wait_ready()
        assert (refused.status_code, refused.json()["code"]) == (503, "platform_unavailable")
        monkeypatch.setattr(feed, "KEEP_ALIVE_S", 600)
        for name in ("AFTER", "AGAIN"):
            events.record(name, workspace.id)
            assert next(stream)["event"] == name


def test_bodies_are_bounded_as_they_arrive_and_may_be_chunked(web):
    assert web.post("/workspaces", content=iter([b'{"name": "a", ', b'"runtime": "echo"}'])).status_code == 201
    for path in ("/workspaces", "/nowhere"):
        answer = web.post(path, content=iter([b"x" * 2**19] * 3))
        assert (answer.status_code, answer.json()) == (413, {"error": "The request is larger than 1048576 bytes."})
    assert web.get("/nowhere").status_code == 404
    assert web.get("/admin/login/").status_code == 200
