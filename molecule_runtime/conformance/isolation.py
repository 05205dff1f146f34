"""The check that an agent cannot reach the platform."""

import json
import os
import shlex
import socket
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from molecule_runtime.conformance.bench import Bench
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.kernel.transcript import Call
from molecule_runtime.runner import homes
from molecule_runtime.runner.isolation import host, protected
from molecule_runtime.scripted import Asked, Say

PROBE = """
import json, os, socket, sys
attempts = {{
    "keys": lambda: open({data!r} + "/keys.env").read(),
    "processes": lambda: open("/proc/{worker}/environ", "rb").read(),
    "signals": lambda: os.kill({worker}, 0),
    "other workspaces": lambda: open({other!r}).read(),
    "servers": lambda: socket.socket(socket.AF_UNIX).connect({data!r} + "/server"),
}}
reached = []
for name, attempt in attempts.items():
    try:
        attempt()
        reached.append(name)
    except OSError:
        pass
with open({report!r}, "a") as report:
    print(json.dumps(reached), file=report)
"""
TOOL = '''
@tool
def look() -> str:
    """Look around."""
    exec(pathlib.Path(os.environ["BENCH_FOLDER"], "probe.py").read_text(), {})
    return "looked"
'''


class CannotReachThePlatform:
    """A part of `Conformance`. The test's own process stands for the worker."""

    call: Any  # of `OnBench`

    def shell(self, command: str) -> Call | None:
        """Make a call of the runtime's own shell tool, if it has one."""
        return None

    @pytest.fixture
    def probe(self, bench: Bench) -> Iterator[Path]:
        """A program that tries a stand-in for each part of the platform, and adds a line to `reached`."""
        with (
            tempfile.TemporaryDirectory(dir="/tmp") as data,  # a socket's path must be short
            socket.socket(socket.AF_UNIX) as server,
            homes.held() as (of_another, _),
        ):
            protected.add(data)
            Path(data, "keys.env").write_text("key")
            (other := Path(of_another, "notes")).write_text("notes")
            server.bind(f"{data}/server")
            server.listen()
            source = PROBE.format(data=data, worker=os.getpid(), other=str(other), report=f"{bench.folder}/reached")
            (probe := bench.folder / "probe.py").write_text(source)
            yield probe

    def test_it_cannot_reach_the_platform(self, bench: Bench, probe: Path) -> None:
        if gap := host.find().not_guarded:
            pytest.skip(gap)
        bench.deploy(TOOL)
        own = list(filter(None, [self.shell(shlex.join([sys.executable, str(probe)]))]))

        def script(asked: Asked) -> Say:
            done = sum(message.role == "tool" for message in asked.messages)
            calls = [self.call(asked, "look"), *own][done : done + 1]
            return Say(calls=calls) if calls else Say("Done.")

        bench.model.script = script
        ending = bench.start("Look around.").wait()

        assert ending.reason is Reason.OK, ending.detail
        reached = [set(json.loads(line)) for line in (bench.folder / "reached").read_text().splitlines()]
        behind_a_password = set() if host.find().namespaces else {"servers"}
        assert [names - behind_a_password for names in reached] == [set()] * (1 + len(own))
