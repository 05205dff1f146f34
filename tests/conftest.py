import pytest
from django.core.management import call_command
from django.db import connection

from tests.harness.servers import SERVERS


@pytest.fixture(scope="session")
def servers():
    """This process's Postgres and Valkey. The database fixtures imply it."""
    try:
        SERVERS.start()
        yield SERVERS
    finally:
        SERVERS.stop()


@pytest.fixture(scope="session")
def django_db_setup(servers, django_test_environment, django_db_blocker):
    """The whole server is a throwaway, so the tests use its own database and not a `test_` copy."""
    with django_db_blocker.unblock():
        call_command("migrate", verbosity=0, skip_checks=True)
    yield
    connection.close()
    connection.close_pool()
