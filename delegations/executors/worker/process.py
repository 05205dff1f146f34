"""What the turns of one worker process share: its pool of runners, and its background threads."""

import logging
import threading
from collections.abc import Collection

from django.conf import settings

from delegations.executors.worker.batcher import EndingBatcher
from delegations.executors.worker.fairness import Fairness
from delegations.executors.worker.renewer import LeaseRenewer
from delegations.executors.worker.wedges import WedgeReporter
from delegations.ledger import wakeups
from molecule_runtime.adapters import registry
from molecule_runtime.runner.isolation import host, protected
from molecule_runtime.runner.supervision.pool import Pool
from workspaces.setup import protection

logger = logging.getLogger(__name__)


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
        protection.protect()
        protected.find_agent_folders_with(protection.agent_folders)
        self.renewer = LeaseRenewer(name, list(runtimes), slots, self.pool)
        self.batcher = EndingBatcher(name, self.unserved)
        for runtime in set(settings.WARM_RUNTIMES) & set(runtimes):
            self.pool.warm(runtime)
        self.renewer.start()
        self.batcher.start()
        self.wedges.start()
        threading.Thread(target=self._report_isolation, name="isolation", daemon=True).start()

    def close(self) -> None:
        self.renewer.stop()
        self.pool.close()

    def _report_isolation(self) -> None:
        """Say in the log, and in this worker's row, what agents are not kept from here."""
        while not self.stopping.is_set():
            try:
                machine = host.find()
            except OSError as error:
                logger.warning("Isolation cannot be set up: %s", error, extra={"event": "isolation.untried"})
                self.stopping.wait(settings.MENDED_CHECK_S)
                continue
            unguarded = [f"Its machine cannot give guarded isolation. {machine.not_guarded}"] * bool(
                machine.not_guarded
            )
            gaps = [*unguarded, *protection.servers_without_password()]
            for gap in gaps:
                logger.warning("This worker runs with a gap. %s", gap, extra={"event": "isolation.gap"})
            if machine.not_strict:
                message = "This worker leaves work with strict isolation to others, since %s."
                logger.info(message, machine.not_strict, extra={"event": "isolation.not_strict"})
            # A strict agent has no way to a server that is open.
            best = "strict" if not machine.not_strict else "none" if gaps else "guarded"
            self.renewer.row |= {"isolation": best, "isolation_gaps": gaps}
            return
