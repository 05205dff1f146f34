"""What the turns of one worker process share: its pool of runners, and its background threads."""

import threading
from collections.abc import Collection

from django.conf import settings

from delegations.executors.worker.batcher import EndingBatcher
from delegations.executors.worker.fairness import Fairness
from delegations.executors.worker.renewer import LeaseRenewer
from delegations.executors.worker.wedges import WedgeReporter
from delegations.ledger import wakeups
from molecule_runtime.adapters import registry
from molecule_runtime.runner.supervision.pool import Pool


class WorkerProcess:
    def __init__(self, name: str, runtimes: Collection[str], slots: int) -> None:
        self.name = name
        self.unserved = {*registry.known(), wakeups.EXTERNAL} - set(runtimes)
        self.stopping = threading.Event()
        self.fairness = Fairness(name, runtimes, slots, self.stopping)
        self.wedges = WedgeReporter(self.stopping)
        self.pool = Pool(
            idle_seconds=settings.RUNNER_IDLE_S,
            max_idle=settings.MAX_IDLE_RUNNERS,
            share_above=settings.SHARE_RUNNERS_ABOVE,
            max_turns=settings.RUNNER_MAX_TURNS,
            max_growth_mb=settings.RUNNER_MAX_GROWTH_MB,
            on_wedge=self.wedges.report,
        )
        self.renewer = LeaseRenewer(name, list(runtimes), slots, self.pool)
        self.batcher = EndingBatcher(name, self.unserved)
        for runtime in set(settings.WARM_RUNTIMES) & set(runtimes):
            self.pool.warm(runtime)
        self.renewer.start()
        self.batcher.start()
        self.wedges.start()

    def close(self) -> None:
        self.renewer.stop()
        self.pool.close()
