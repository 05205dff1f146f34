"""Ties a `Node` and a `Sentry` to the life of a Celery worker, so that `celery -A molecule worker` needs no options."""

import os
from typing import Any

from celery import bootsteps, signals
from celery.concurrency import get_implementation, thread

from delegations.executors.worker.node import Node
from delegations.executors.worker.sentry import Sentry
from delegations.ledger import wakeups
from molecule_runtime.adapters import registry

LOOK_FOR_FREE_SLOTS_S = 0.025

node: Node | None = None
sentry: Sentry | None = None


class WatchSlots(bootsteps.StartStopStep):
    """With prefetch off, a full worker asks for more only when its event loop next turns. This makes it turn."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def start(self, parent: Any) -> None:
        self.timer = parent.timer.call_repeatedly(LOOK_FOR_FREE_SLOTS_S, lambda: None)

    def stop(self, parent: Any) -> None:
        if timer := getattr(self, "timer", None):
            timer.cancel()


@signals.celeryd_init.connect
def declare_queues(instance: Any, **_: Any) -> None:
    """One for each runtime installed here, so a fleet can mix environments. `-Q` and `-X` choose among them."""
    queues = instance.app.amqp.queues
    for runtime in (*registry.installed(), wakeups.OTHER, wakeups.EXTERNAL):
        queues.select_add(queues.new_missing(wakeups.QUEUE_PREFIX + runtime))
    instance.app.steps["consumer"].add(WatchSlots)


@signals.celeryd_after_setup.connect
def start(sender: str, instance: Any, **_: Any) -> None:
    global node, sentry
    name = f"{sender}:{os.getpid()}"
    queues = instance.app.amqp.queues.consume_from
    runtimes = [name.removeprefix(wakeups.QUEUE_PREFIX) for name in queues if name.startswith(wakeups.QUEUE_PREFIX)]
    if runtimes:
        if get_implementation(instance.pool_cls) is not thread.TaskPool:
            raise SystemExit("A worker that runs turns needs `--pool threads`; agents get processes of their own.")
        node = Node(name, runtimes, instance.concurrency)
    sentry = Sentry(instance.app, name, instance.concurrency, node)


@signals.worker_ready.connect
def watch_the_consumer(**_: Any) -> None:
    if sentry:
        sentry.start()


@signals.worker_shutting_down.connect
def hand_turns_on(**_: Any) -> None:
    if sentry:
        sentry.dismissed.set()
    if node:
        node.stopping.set()


@signals.worker_shutdown.connect
def stop(**_: Any) -> None:
    if node:
        node.close()
