"""Ends a worker that is alive but takes no messages, so that whatever started it starts another.

The sign is Celery's own count of the tasks that have begun. A worker whose count stands still sends itself probes,
through Redis and the same consumer as any other message. A busy one sends none.
"""

import logging
import os
import threading
import time
from typing import NoReturn

from celery import Celery
from celery.worker import state
from django.conf import settings
from django.db import Error
from django.db.models.functions import Now
from kombu import Exchange, Queue
from kombu.exceptions import KombuError
from redis import RedisError

from delegations.executors.worker.process import WorkerProcess
from delegations.ledger import wakeups
from delegations.models import Worker

logger = logging.getLogger(__name__)

PROBES = 10  # missed in a row; counted and not timed, so that a worker that was frozen is not blamed for it
RECONNECT_S = 32  # the longest that Celery sleeps between attempts to reach the broker
STOP_WITHIN_S = 30  # turns that need longer are left to their leases


class StallDetector(threading.Thread):
    def __init__(self, app: Celery, worker: str, slots: int, process: WorkerProcess | None) -> None:
        super().__init__(name="stall_detector", daemon=True)
        self.app, self.worker, self.slots, self.process = app, worker, slots, process
        self.dismissed = threading.Event()
        self.queue = wakeups.queue_of(worker)
        # Not declared, so that Redis keeps nothing of it once it is empty.
        app.amqp.queues.select_add(Queue(self.queue, Exchange(self.queue), self.queue, no_declare=True))

    def run(self) -> None:
        every = settings.STALL_S / PROBES
        begun, missed = state.all_total_count[0], 0
        while not self.dismissed.wait(every):
            if begun != state.all_total_count[0]:
                begun, missed = state.all_total_count[0], 0
            elif len(state.active_requests) >= self.slots:
                missed = min(missed, 0)
            elif not self._probe():
                missed = -round(RECONNECT_S / every)
            elif (missed := missed + 1) > PROBES:
                self._give_up()

    def _probe(self) -> bool:
        try:
            self.app.send_task("delegations.probe", queue=self.queue, ignore_result=True)
        except (KombuError, RedisError, OSError):
            return False
        return True

    def _give_up(self) -> NoReturn:
        """Exit, once the running turns have stopped. Celery's own shutdown would need the thread that has stalled."""
        message = "%s has taken no message for %g s, though it has free slots and Redis answers. It exits."
        logger.error(message, self.worker, settings.STALL_S, extra={"event": "worker.stalled"})
        try:
            if self.process:
                self.process.stopping.set()
            self._report()
            until = time.monotonic() + STOP_WITHIN_S
            while state.active_requests and time.monotonic() < until:
                time.sleep(0.1)
            if self.process:
                self.process.close()
        finally:
            os._exit(os.EX_SOFTWARE)

    def _report(self) -> None:
        """Record the stall in a row of its own, since a restarted container has the same name again."""
        row = Worker(name=f"{self.worker} (exited)", runtimes=[], slots=self.slots, stalled_at=Now())
        try:
            Worker.objects.bulk_create(
                [row], update_conflicts=True, unique_fields=["name"], update_fields=["stalled_at"]
            )
        except Error as error:
            logger.warning("The stall cannot be recorded: %s", error, extra={"event": "worker.stall_unrecorded"})
