"""The checks that every adapter must pass, as a pytest class. Turns run in real processes; only the model is scripted.

from molecule_runtime.conformance import Conformance

class TestMyAdapter(Conformance):
    runtime = "my-runtime"
"""

import pytest

pytest.register_assert_rewrite("molecule_runtime.conformance.isolation", "molecule_runtime.conformance.suite")

from molecule_runtime.conformance.bench import Bench, Job, wait_until  # noqa: E402
from molecule_runtime.conformance.suite import Conformance, OnBench, answered, shown  # noqa: E402

__all__ = ["Bench", "Conformance", "Job", "OnBench", "answered", "shown", "wait_until"]
