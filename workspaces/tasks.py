from celery import shared_task

from workspaces import status


@shared_task(name="workspaces.mark_offline")
def mark_offline() -> None:
    status.mark_offline()
