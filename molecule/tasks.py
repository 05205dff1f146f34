"""The periodic Celery tasks that belong to no one app."""

from celery import shared_task
from django.conf import settings

from delegations.executors.watchdog import uptime
from workspaces.infrastructure.periodic import one_at_a_time


@shared_task(name="molecule.note_uptime")
def note_uptime() -> None:
    uptime.note()


@shared_task(name="molecule.advance_deploys")
@one_at_a_time
def advance_deploys() -> None:
    from molecule.deploying import advancing  # it loads the API's serializers, which a turn worker never needs

    advancing.advance_all()


@shared_task(name="molecule.export_traces")
def export_traces() -> None:
    if settings.TRACING:
        from molecule.monitoring import traces  # protobuf is slow to import, and most workers never need it

        traces.export()
