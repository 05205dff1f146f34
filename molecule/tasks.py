from celery import shared_task
from django.conf import settings


@shared_task(name="molecule.export_traces")
def export_traces() -> None:
    if settings.TRACING:
        from molecule.monitoring import traces  # protobuf is slow to import, and most workers never need it

        traces.export()
