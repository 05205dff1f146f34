from pathlib import Path

import pytest

from molecule_runtime.conformance import Conformance

pytestmark = pytest.mark.xdist_group("python")  # so that one process pays for the imports


class TestPython(Conformance):
    runtime = "python"
    config_path = Path(__file__).with_name("agents")
    runtime_config = {"entrypoint": "functions:loop"}
