"""Starts and stops our parts with a Celery worker, so that `celery -A molecule worker` needs no options."""

import os
from typing import Any

from celery import bootsteps, signals
from celery.concurrency import get_implementation, thread

from delegations.executors.worker.process import WorkerProcess
from delegations.executors.worker.stalls import StallDetector
from delegations.ledger import wakeups
from molecule_runtime.adapters import registry

LOOK_FOR_FREE_SLOTS_S = 0.025

process: WorkerProcess | None = None
stall_detector: StallDetector | None = None


class WatchSlots(bootsteps.StartStopStep):
    """Wakes Celery's event loop often. With prefetch off, a full worker asks for more only when that loop runs."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def start(self, parent: Any) -> None:
        self.timer = parent.timer.call_repeatedly(LOOK_FOR_FREE_SLOTS_S, lambda: None)

    def stop(self, parent: Any) -> None:
        if timer := getattr(self, "timer", None):
            timer.cancel()


@signals.celeryd_init.connect
def declare_queues(instance: Any, **_: Any) -> None:
    """Consume a queue for each runtime installed here, so a fleet can mix environments. `-Q` and `-X` pick some."""
    queues = instance.app.amqp.queues
    for runtime in (*registry.installed(), wakeups.OTHER, wakeups.EXTERNAL):
        queues.select_add(queues.new_missing(wakeups.QUEUE_PREFIX + runtime))
    instance.app.steps["consumer"].add(WatchSlots)


@signals.celeryd_after_setup.connect
def start(sender: str, instance: Any, **_: Any) -> None:
    global process, stall_detector
    name = f"{sender}:{os.getpid()}"
    queues = instance.app.amqp.queues.consume_from
    runtimes = [name.removeprefix(wakeups.QUEUE_PREFIX) for name in queues if name.startswith(wakeups.QUEUE_PREFIX)]
    if runtimes:
        if get_implementation(instance.pool_cls) is not thread.TaskPool:
            raise SystemExit("A worker that runs turns needs `--pool threads`; agents get processes of their own.")
        process = WorkerProcess(name, runtimes, instance.concurrency)
    stall_detector = StallDetector(instance.app, name, instance.concurrency, process)


@signals.worker_ready.connect
def watch_the_consumer(**_: Any) -> None:
    if stall_detector:
        stall_detector.start()


@signals.worker_shutting_down.connect
def stop_turns(**_: Any) -> None:
    if stall_detector:
        stall_detector.dismissed.set()
    if process:
        process.stopping.set()


@signals.worker_shutdown.connect
def stop(**_: Any) -> None:
    if process:
        process.close()
