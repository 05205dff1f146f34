import psycopg
import pytest
import redis
from django.contrib.auth.models import User
from django.db import connection

from tests.harness import wait_until


def test_waiting_fails_at_the_deadline():
    with pytest.raises(pytest.fail.Exception, match="Still 0 after"):
        wait_until(lambda: 0, timeout=0.01)


@pytest.mark.parametrize("crash", [False, True])
def test_committed_rows_outlive_a_restart_of_the_servers(fleet, crash):
    User.objects.create(username="kept")
    fleet.restart_postgres(crash)
    fleet.restart_valkey()
    assert User.objects.get().username == "kept"


@pytest.mark.parametrize("round_", [1, 2])
def test_platform_tests_commit_their_rows_and_start_empty(db, platform, round_):
    assert not User.objects.exists()
    User.objects.create(username="gone")
    assert not connection.in_atomic_block
    assert platform.client.get("/no-such-page").status_code == 404


def test_a_proxy_holds_back_open_connections_or_all_until_it_thaws(postgres_proxy, valkey_proxy):
    with psycopg.connect(postgres_proxy.url) as link:
        assert link.execute("SELECT 1").fetchone() == (1,)
    with redis.Redis.from_url(valkey_proxy.url, socket_timeout=0.3, retry=None) as valkey:
        assert valkey.ping()
        valkey_proxy.freeze_open()
        with pytest.raises(redis.TimeoutError):
            valkey.ping()
        assert valkey.ping()
        valkey_proxy.freeze_all()
        for _ in ("the open connection", "a new one"):
            with pytest.raises(redis.TimeoutError):
                valkey.ping()
        valkey_proxy.thaw()
        assert valkey.ping()
