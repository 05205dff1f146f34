import gc

import pytest
from django.contrib.auth.hashers import PBKDF2PasswordHasher
from django.core.management import call_command
from django.db import connection

from tests.harness.commands import Shell
from tests.harness.fleet import Fleet, delete_rows, flush_valkey
from tests.harness.platform import Platform
from tests.harness.servers import SERVERS

pytest_plugins = [
    "tests.harness.cast",
    "tests.harness.agents",
    "tests.harness.workdirs",
    "tests.harness.receiver",
    "tests.harness.proxy",
]

# Each hash records its own count, so the platform's processes can still check one that was made here.
PBKDF2PasswordHasher.iterations = 1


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


@pytest.fixture
def fleet(transactional_db, servers, tmp_path_factory, request):
    """Starts real processes on request, on the test's own database."""
    fleet = Fleet(servers, tmp_path_factory.mktemp("fleet"))
    if "make_agent" not in request.fixturenames:
        fleet.env["MOLECULE_WARM_RUNTIMES"] = "echo"  # or each worker would spend seconds on loading the SDKs
    yield fleet
    fleet.close()


@pytest.fixture
def platform(_shared_platform, _django_db_helper):
    """A running platform, on the test's own database, with no rows of earlier tests."""
    _shared_platform.ensure_running()
    yield _shared_platform
    _shared_platform.clear()


@pytest.fixture(scope="session")
def _shared_platform(servers, django_db_setup, django_db_blocker, tmp_path_factory):
    platform = Platform(servers, tmp_path_factory)
    yield platform
    with django_db_blocker.unblock():
        platform.stop()


@pytest.fixture
def _django_db_helper(request, servers, _shared_platform, django_db_blocker):
    """pytest-django's `db`, `transactional_db` and `django_db` mark all lead here.

    Beside `platform` they only open the database: a wrapping transaction would hide the test's rows from the
    processes. Any other test gets the database to itself, and its rows are rolled back or deleted afterwards.
    """
    with django_db_blocker.unblock():
        if "platform" in request.fixturenames:
            yield
            return
        _shared_platform.stop()
        flush_valkey(servers)
        if "transactional_db" in request.fixturenames:
            yield
            connection.close()
            delete_rows()
            connection.close()
            return
    yield request.getfixturevalue("_django_db_helper")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector away from the imported modules, which it would otherwise walk again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Run the `platform` tests together and in one process, so that the platform starts once.

    Tests that ask for a longer timeout go first, or one process could be left running one of them alone at the end.
    """
    for item in items:
        if "platform" in item.fixturenames and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("platform"))
    items.sort(key=lambda item: ("platform" in item.fixturenames, not item.get_closest_marker("timeout")))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        starters = {f for f in getattr(item, "funcargs", {}).values() if isinstance(f, Fleet | Platform | Shell)}
        report.sections += [(f"Log of {h.name}", h.log[-8000:]) for starter in starters for h in starter.handles]
    return report
