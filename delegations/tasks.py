from typing import Any
from uuid import UUID

from celery import current_app, shared_task, signals

from delegations.executors.external import tracking
from delegations.executors.watchdog import recovery, sweeper
from delegations.executors.worker import checking, loop, startup
from delegations.features.approvals import expiry
from delegations.features.webhooks import outbox
from workspaces.infrastructure.periodic import one_at_a_time


@shared_task(name="delegations.drain")
def drain(workspace_id: str) -> None:
    assert startup.process, "only a worker that runs turns consumes their queues"
    loop.drain(startup.process, UUID(workspace_id))


@shared_task(name="delegations.check_deploy")
def check_deploy(check_id: str) -> None:
    assert startup.process, "only a worker that runs turns consumes their queues"
    checking.run_check(startup.process, UUID(check_id))


@shared_task(name="delegations.probe")
def probe() -> None:
    """Does nothing. A worker sends it to itself, to find out whether it still takes messages."""


@shared_task(name="delegations.attend")
def attend(delegation_id: str) -> None:
    tracking.check_on(UUID(delegation_id))


@shared_task(name="delegations.follow")
def follow() -> None:
    tracking.send_due()


@shared_task(name="delegations.recover")
@one_at_a_time
def recover() -> None:
    recovery.recover()


@shared_task(name="delegations.sweep")
def sweep() -> None:
    sweeper.sweep()


@shared_task(name="delegations.expire_approvals")
def expire_approvals() -> None:
    expiry.expire()


@shared_task(name="delegations.send_webhooks")
def send_webhooks() -> None:
    outbox.send_due()


@signals.worker_ready.connect
def sweep_at_start_up(**_: Any) -> None:
    if current_app.conf.task_default_queue in current_app.amqp.queues.consume_from:
        sweep.delay()
