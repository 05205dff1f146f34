"""What every benchmark stands on. Importing it sets Django up, so it comes before any import of models."""

import django

from benchmarks.base.results import report, spread, timed
from benchmarks.base.stack import STACK, wait_until

STACK.configure()
django.setup()

__all__ = ["STACK", "report", "spread", "timed", "wait_until"]
