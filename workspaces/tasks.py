from celery import shared_task

from workspaces import reloading, status


@shared_task(name="workspaces.mark_offline")
def mark_offline() -> None:
    status.mark_offline()


@shared_task(name="workspaces.reload_edits")
def reload_edits() -> None:
    reloading.watcher.look()
