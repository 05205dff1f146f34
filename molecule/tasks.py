"""The periodic Celery tasks that belong to no one app."""

from celery import shared_task
from django.conf import settings

from delegations.executors.watchdog import uptime


@shared_task(name="molecule.note_uptime")
def note_uptime() -> None:
    uptime.note()


@shared_task(name="molecule.export_traces")
def export_traces() -> None:
    if settings.TRACING:
        from molecule.monitoring import traces  # protobuf is slow to import, and most workers never need it

        traces.export()
