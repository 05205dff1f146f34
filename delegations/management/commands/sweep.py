import json
from typing import Any

from django.core.management import BaseCommand

from delegations.executors.watchdog.sweeper import sweep


class Command(BaseCommand):
    help = "Fail delegations that are past their deadline, and mark silent ones as stuck."

    def handle(self, **_: Any) -> None:
        self.stdout.write(json.dumps(sweep()))
