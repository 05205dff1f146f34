"""Upgrades under steady work, as docs/operations.md describes them."""

from contextlib import closing

import pytest

from tests.system.upgrade.api import Api
from tests.system.upgrade.deployment import Deployment
from tests.system.upgrade.office import Office
from tests.system.upgrade.traffic import Traffic

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]  # one installs the release


@pytest.fixture
def office(tmp_path):
    office = Office(tmp_path)
    with office.model:
        yield office


@pytest.fixture
def deployment(servers, tmp_path):
    with closing(Deployment(servers, tmp_path)) as deployment:
        yield deployment


def stop(*handles):
    for handle in handles:
        handle.terminate()
    for handle in handles:
        handle.wait()


@pytest.mark.xdist_group("upgrade-history")
def test_the_upgrade_from_the_release_loses_and_repeats_no_work(release_python, deployment, office):
    """The release's workers stop first: once a column is added, they could no longer submit a child."""
    deployment.release_python = release_python
    deployment.migrate()
    worker, control, beat, web = deployment.worker(8), deployment.control(), deployment.beat(), deployment.web()
    traffic = Traffic(deployment, office, web)
    deployment.release_python = None

    with traffic.flowing():
        traffic.goes_on()
        with traffic.holding_a_child():
            worker.terminate()
        stop(worker, control)
        half_done = "SELECT 1 FROM delegations_delegation WHERE turns > 0 AND finished_at IS NULL"
        assert deployment.execute(half_done)

        migrations = deployment.execute("SELECT count(*) FROM django_migrations")
        deployment.migrate()
        assert deployment.execute("SELECT count(*) FROM django_migrations") > migrations

        deployment.worker(8), deployment.control()
        stop(web)
        traffic.web = deployment.web()
        traffic.goes_on()
        stop(beat)
        deployment.beat()
        traffic.goes_on()

    traffic.assert_all_was_done_once()


def test_running_processes_go_on_when_every_table_gains_a_column(deployment, office):
    deployment.migrate()
    deployment.worker(8), deployment.control(), deployment.beat()
    web = deployment.web(MOLECULE_DB_POOL=1)  # so that each statement meets the connection that prepared it
    traffic, api = Traffic(deployment, office, web), Api(web)
    memories = f"/workspaces/{traffic.clerk}/memories"
    api.post(memories, content="The spare key is under the flowerpot.", scope="LOCAL")
    found = api.get(f"{memories}?q=flowerpot")

    with traffic.flowing():
        traffic.goes_on()
        for (table,) in deployment.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"):
            deployment.execute(f"ALTER TABLE {table} ADD COLUMN of_the_next_version integer NOT NULL DEFAULT 0")
        assert api.get(f"{memories}?q=flowerpot") == found != []
        traffic.goes_on()

    traffic.assert_all_was_done_once()
    assert traffic.answers.keys() == {202}
    assert [handle.name for handle in deployment.handles if "cached plan" in handle.log] == []
