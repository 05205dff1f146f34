"""Beat, when it loses its connection to Postgres."""

import psycopg
import pytest
from django.conf import settings
from django_celery_beat.models import PeriodicTask

from tests.harness import wait_until

END_THE_WAITING = """
SELECT pg_terminate_backend(pid) FROM pg_locks
WHERE relation = 'django_celery_beat_periodictask'::regclass AND NOT granted
"""


@pytest.mark.slow
@pytest.mark.parametrize("lock", ["ACCESS EXCLUSIVE", "EXCLUSIVE"], ids=["reading", "storing"])
def test_beat_outlives_a_connection_that_breaks_at_its_entries(fleet, lock):
    with psycopg.connect(fleet.servers.postgres.url) as holder:
        holder.execute(f"LOCK django_celery_beat_periodictask IN {lock} MODE")
        beat = fleet.beat()
        wait_until(lambda: holder.execute(END_THE_WAITING).fetchall(), 60)

    stored = PeriodicTask.objects.filter(name__in=settings.PERIODIC_TASKS)
    wait_until(lambda: not beat.running or stored.count() == len(settings.PERIODIC_TASKS), 15)
    assert beat.running
    assert "Cannot add entry" not in beat.log
