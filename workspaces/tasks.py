"""The periodic Celery tasks of this app."""

from celery import shared_task

from workspaces.infrastructure.database import statistics
from workspaces.infrastructure.periodic import one_at_a_time
from workspaces.infrastructure.storage import health
from workspaces.memory import maintenance
from workspaces.setup import reloading
from workspaces.state import status


@shared_task(name="workspaces.mark_offline")
def mark_offline() -> None:
    status.mark_offline()


@shared_task(name="workspaces.reload_edits")
@one_at_a_time
def reload_edits() -> None:
    reloading.watcher.poll()


@shared_task(name="workspaces.analyze_grown_tables")
@one_at_a_time
def analyze_grown_tables() -> None:
    statistics.analyze_grown_tables()


@shared_task(name="workspaces.check_storage")
@one_at_a_time
def check_storage() -> None:
    health.check()


@shared_task(name="workspaces.tend_memory")
def tend_memory() -> None:
    maintenance.maintain()
