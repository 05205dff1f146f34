from celery import shared_task

from scheduler.periodic import pruning
from scheduler.periodic import tick as ticking


@shared_task(name="scheduler.tick")
def tick() -> None:
    ticking.tick()


@shared_task(name="scheduler.prune")
def prune() -> None:
    pruning.prune()
