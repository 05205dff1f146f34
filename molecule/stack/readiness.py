"""Loaded into a Celery worker, so that it says when it consumes, whatever its log level."""

import sys

from celery.signals import worker_ready

from molecule.stack.processes import READY_LINE


@worker_ready.connect
def announce(**_: object) -> None:
    print(READY_LINE, file=sys.__stdout__, flush=True)
