from contextlib import contextmanager

import psycopg
import pytest
import redis

from molecule.stack.servers import Postgres
from workspaces.setup import protection


def test_where_sockets_are_hidden_an_operator_needs_a_password_only_for_valkey(servers):
    psycopg.connect(host=str(servers.postgres.sockets), user="molecule", dbname="postgres").close()
    with pytest.raises(redis.AuthenticationError), redis.Redis(unix_socket_path=str(servers.valkey.socket)) as client:
        client.ping()
    for server in (servers.postgres, servers.valkey):
        assert server.password not in " ".join(server.argv) + server.log


@contextmanager
def running(postgres):
    postgres.start()
    try:
        postgres.wait_ready()
        yield postgres
    finally:
        postgres.stop()


@pytest.mark.slow
def test_a_database_without_a_password_is_reported_and_gets_one_that_lasts(tmp_path, settings, monkeypatch):
    monkeypatch.setattr("molecule.stack.servers.runners_cannot_see_sockets", lambda: False)
    released = Postgres(tmp_path, fsync="off")
    released.argv.remove(f"--hba_file={released.access_rules}")
    released._set_password = lambda: None
    with running(released), psycopg.connect(host=str(released.sockets), user="molecule", dbname="postgres") as link:
        link.execute("CREATE TABLE kept AS SELECT 1")
        settings.DATABASE_URL = released.url
        assert [gap[:28] for gap in protection.servers_without_password()] == ["The Postgres at DATABASE_URL"]
    released.password_file.unlink()

    with running(Postgres(tmp_path, fsync="off")) as upgraded, psycopg.connect(upgraded.url) as link:
        assert (link.pgconn.used_password, link.execute("TABLE kept").fetchall()) == (True, [(1,)])
        settings.DATABASE_URL = upgraded.url
        assert protection.servers_without_password() == []
    assert Postgres(tmp_path).url == upgraded.url
