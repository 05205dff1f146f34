"""Settings for a worker whose consumer blocks for good on SIGUSR2, while its other threads go on."""

import signal
import threading

from celery.signals import worker_init

from molecule.settings import *  # noqa: F403


@worker_init.connect
def stall_on_a_signal(**_):
    signal.signal(signal.SIGUSR2, lambda *_: threading.Event().wait())
