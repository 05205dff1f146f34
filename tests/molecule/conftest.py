import psycopg
import pytest

from tests.harness.commands import Shell


@pytest.fixture
def shell(tmp_path):
    shell = Shell(tmp_path)
    yield shell
    shell.close()


@pytest.fixture
def empty_database(servers):
    """The address of a database that an operator might have made for us."""
    with psycopg.connect(servers.postgres.url, autocommit=True) as connection:
        connection.execute("CREATE DATABASE own")
        yield servers.postgres.url.removesuffix("postgres") + "own"
        connection.execute("DROP DATABASE own WITH (FORCE)")
