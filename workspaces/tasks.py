from celery import shared_task

from workspaces import reloading, status
from workspaces.memory import upkeep


@shared_task(name="workspaces.mark_offline")
def mark_offline() -> None:
    status.mark_offline()


@shared_task(name="workspaces.reload_edits")
def reload_edits() -> None:
    reloading.watcher.look()


@shared_task(name="workspaces.tend_memory")
def tend_memory() -> None:
    upkeep.tend()
