from pathlib import Path

import psutil

from molecule_runtime.runner.supervision.handles import Template
from tests.harness import wait_until


def test_a_template_that_is_still_loading_ends_with_its_worker_and_leaves_no_folder():
    template = Template("builtin")
    process = psutil.Process(template.process.pid)
    wait_until(lambda: "molecule-runners-" in process.cwd())
    folder = Path(process.cwd())
    template.close()
    assert not template.alive
    assert not folder.exists()
