"""A database that falls silent, takes no writes, or has no room."""

import threading
import time
from contextlib import contextmanager
from copy import deepcopy

import psycopg
import pytest
from django.contrib.auth.models import Group
from django.db import OperationalError, connection, connections, transaction

from delegations.ledger.turns.outage import through_outages
from delegations.models import Turn
from tests.harness import wait_until
from tests.harness.agents import endings, settled, submit, uses
from tests.molecule.console.scene import tick
from workspaces.infrastructure import disk, sql
from workspaces.infrastructure.database import base


@pytest.fixture
def proxied(transactional_db, postgres_proxy, settings, monkeypatch):
    """This thread's connection and pool go through the proxy, with a short timeout."""
    settings.DB_TIMEOUT_S = 0.2
    direct = connections["default"]
    through = deepcopy(direct.settings_dict) | {"HOST": "127.0.0.1", "PORT": postgres_proxy.port}
    through["OPTIONS"]["pool"] |= {"min_size": 6}
    direct.close(), direct.close_pool()
    monkeypatch.setitem(connections.settings, "default", through)
    connections["default"] = pooled = connections.create_connection("default")
    yield postgres_proxy
    postgres_proxy.thaw()
    connection.close(), pooled.close(), pooled.close_pool()
    connections["default"] = direct


@pytest.fixture
def operator(servers, monkeypatch):
    monkeypatch.setattr(base, "_read_only_at", base._read_only_at)  # or later tests would find the tick excused
    with psycopg.connect(servers.postgres.url, autocommit=True) as link:
        yield link


@contextmanager
def read_only_spell(operator):
    operator.execute("ALTER DATABASE postgres SET default_transaction_read_only = on")
    others = "backend_type = 'client backend' AND pid <> pg_backend_pid()"
    operator.execute(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE {others}")
    connection.close()
    try:
        yield
    finally:
        operator.execute("ALTER DATABASE postgres RESET default_transaction_read_only")


@contextmanager
def within(seconds):
    began = time.monotonic()
    yield
    assert time.monotonic() - began < seconds


@pytest.mark.parametrize("size", [1, 30_000_000], ids=["small", "more than the sockets hold"])
def test_a_call_on_a_silent_connection_fails_and_the_next_one_works(proxied, size):
    sql.leave_the_pool()
    sql.execute("SELECT 1 AS one")
    proxied.freeze_open()
    with within(3), pytest.raises(OperationalError, match="did not answer"):
        sql.execute("SELECT length(%(text)s) AS size", {"text": "x" * size})
    assert not Group.objects.exists()


def test_a_pool_of_silent_connections_costs_one_wait_and_no_error(proxied, caplog):
    connection.ensure_connection()
    connection.pool.wait()
    connection.close()
    proxied.freeze_open()
    assert not Group.objects.exists()
    assert caplog.text.count("fell silent") == 1


def test_a_silent_transaction_gives_up_its_locks_and_never_commits_late(proxied, operator):
    def write():
        Group.objects.create(name="once")
        proxied.freeze_open()

    with pytest.raises(OperationalError):
        transaction.atomic(write)()
    proxied.thaw()
    with within(3):
        Group.objects.create(name="once")


def test_a_commit_whose_answer_is_lost_is_an_outage_and_the_write_is_tried_again(proxied):
    proxied.freeze_after(b"COMMIT")
    tries = []
    through_outages(lambda: tries.append(1) or Group.objects.get_or_create(name="once"), threading.Event())
    assert (len(tries), Group.objects.count()) == (2, 1)


def test_a_slow_statement_is_waited_for_up_to_its_limit_and_a_migration_beyond_it(proxied, settings, operator):
    settings.DB_TIMEOUT_S, settings.DB_STATEMENT_TIMEOUT_S = 0.1, 0.7
    sql.execute("SELECT pg_sleep(0.4)")
    with connection.schema_editor() as editor:
        editor.execute("SELECT pg_sleep(1.6)")
    with pytest.raises(OperationalError, match=r"longer than 0\.7 s"):
        sql.execute("SELECT pg_sleep(60)")
    wait_until(lambda: not operator.execute("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'").rowcount, 5)


@pytest.mark.slow
def test_a_call_fails_when_new_connections_are_silent_too(proxied):
    Group.objects.exists()
    proxied.freeze_all()
    with within(5), pytest.raises(OperationalError, match="did not answer"):
        Group.objects.exists()


def test_a_read_only_spell_is_named_serves_reads_and_leaves_no_trace(
    transactional_db, api, stranger, operator, settings
):
    settings.TICK_OVERDUE_S = 600
    with read_only_spell(operator):
        refused = api.post("/workspaces", {"name": "early", "runtime": "echo"})
        assert (refused.status_code, "read-only" in refused.json()["error"]) == (503, True)
        assert wait_until(lambda: "read-only" in stranger.get("/health").json()["error"])
        assert api.get("/workspaces").status_code == 200
    for n in range(3):
        assert api.post("/workspaces", {"name": f"late{n}", "runtime": "echo"}).status_code == 201
    assert stranger.get("/health").json()["failing"] == []  # the tick has had no time to record itself yet
    settings.TICK_OVERDUE_S = 0.001
    assert stranger.get("/health").json()["failing"] == ["tick"]


def test_a_remote_database_with_no_room_is_reported_and_the_write_is_held(
    transactional_db, api, stranger, settings, monkeypatch
):
    settings.TICK_OVERDUE_S = 600
    monkeypatch.setattr(disk, "REMEMBERED_S", 1)
    tick()
    tries = iter(["DO $$ BEGIN RAISE disk_full; END $$", "SELECT 1 AS stored"])
    assert through_outages(lambda: sql.execute(next(tries)), threading.Event())[0].stored
    assert stranger.get("/health").json()["failing"] == ["disk"]
    assert [group["kind"] for group in api.get("/admin/attention").json()["groups"]] == ["disk"]
    wait_until(lambda: stranger.get("/health").status_code == 200)


@pytest.mark.slow
def test_every_process_outlives_silent_drops_and_a_read_only_spell_and_no_lease_is_lost(
    fleet, postgres_proxy, operator, make_agent, effects, model
):
    fleet.env |= postgres_proxy.env
    processes = [fleet.beat(), fleet.control(), fleet.worker(), web := fleet.web()]
    row = submit(make_agent([uses("hold", "1"), uses("hold", "2"), "done"]))
    effects.wait_for("1")
    wait_until(lambda: web.client.get("/health").status_code == 200)
    with web.client.stream("GET", f"/delegations/{row.id}/events", headers={"Accept": "text/event-stream"}) as stream:
        postgres_proxy.freeze_open()
        lease_until = Turn.objects.get().lease_until
        effects.release("1")
        effects.wait_for("2")
        with within(12):  # sooner than a stream looks by itself, so the web process must be listening again
            next(line for line in stream.iter_lines() if "held 1" in line)
    wait_until(lambda: Turn.objects.filter(lease_until__gt=lease_until, lapsed_at=None).exists())
    wait_until(lambda: web.client.get("/health").status_code == 200)

    with read_only_spell(operator):
        effects.release("2")
        wait_until(lambda: "read-only" in web.client.get("/health").text)
    assert (endings(settled(row)), effects.names, len(model.requests)) == (["ok"], ["1", "2"], 3)
    wait_until(lambda: web.client.get("/health").status_code == 200)
    assert all(process.running for process in processes)


@pytest.mark.slow
def test_while_every_connection_is_silent_the_api_answers_503_and_afterwards_work_goes_on(
    fleet, postgres_proxy, workspace
):
    fleet.env |= postgres_proxy.env
    processes = [fleet.beat(), fleet.control(), fleet.worker().wait_ready(), web := fleet.web()]
    wait_until(lambda: web.client.get("/health").status_code == 200)
    postgres_proxy.freeze_all()
    row = submit(workspace)
    with within(20):
        assert web.client.get("/workspaces").status_code == 503
    assert web.client.get("/health").json()["failing"] == ["database"]
    postgres_proxy.thaw()
    assert settled(row).status == "completed"
    wait_until(lambda: web.client.get("/health").status_code == 200)
    assert all(process.running for process in processes)
