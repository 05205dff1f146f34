"""Settings for a worker whose fence is disabled: its turns go on after they have lost their leases."""

from contextlib import suppress

from celery.signals import worker_init
from django.db import transaction

from molecule.settings import *  # noqa: F403
from molecule_runtime.kernel.ending import Stop


@worker_init.connect
def disable_the_fence(**_):
    from delegations.executors.worker.running import TurnHost
    from delegations.ledger.turns.lease import Lease

    Lease.save = _heedless(Lease.save)
    Lease.fenced = lambda _: transaction.atomic()
    TurnHost.wants_stop = lambda _: None


def _heedless(save):
    def heedless(*arguments):
        with suppress(Stop):
            save(*arguments)

    return heedless
