import re

import pytest

from molecule_runtime.conformance import Conformance
from tests.harness.fleet import ROOT

pytestmark = pytest.mark.xdist_group("builtin")
PAGE = ROOT / "docs/adapters.md"


class TestTheAdapterInTheDocs(Conformance):
    runtime = "builtin"
    runtime_config = {"adapter_module": "minimal"}

    @pytest.fixture(autouse=True)
    def minimal(self, bench, tmp_path):
        (tmp_path / "minimal.py").write_text(re.search(r"```python\n(# minimal.py\n.*?)```", PAGE.read_text(), re.S)[1])
        bench.spec.config_path = str(tmp_path)
