import asyncio
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import ClientSession

from molecule_runtime.agent import Agent
from molecule_runtime.config import load_spec
from molecule_runtime.kernel import Reason, Request, Turn
from molecule_runtime.scripted import call
from tests.harness import alive, wait_until
from tests.harness.folders import Caller, turn

PROGRAM = str(Path(__file__).with_name("mcp_server.py"))
STDIO = {"command": sys.executable, "args": [PROGRAM]}


def spec_with(**server):
    return load_spec("", {"mcp_servers": {"kit": server}}).spec


@pytest.fixture
def listener():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        yield listener


def url_of(listener):
    return f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"


def test_a_program_serves_tools_and_gets_only_the_secrets_named_for_it(monkeypatch):
    monkeypatch.setenv("NAMED", "dummy-one")
    monkeypatch.setenv("OTHER", "dummy-two")
    spec = spec_with(**STDIO, env={"TOKEN": "${NAMED}"}, needs_approval=["hang"])
    variable = "kit__read_variable_0fde3e0a"

    caller = turn(
        spec,
        [call("kit__add", a=1, b=2), call(variable, name="TOKEN"), call(variable, name="OTHER")],
        call("kit__refuse"),
        call("kit__pid"),
    )

    assert caller.contents[:3] == ["3", "dummy-one", "unset"]
    assert (caller.results[3].status, "Not today." in caller.contents[3]) == ("error", True)
    assert (caller.tools["kit__add"].idempotent, caller.tools["kit__pid"].idempotent) == (True, False)
    assert caller.tools["kit__hang"].needs_approval
    wait_until(lambda: not alive(int(caller.contents[4])))


@pytest.mark.slow
def test_a_program_that_died_is_started_again_before_the_next_call():
    def kill():
        os.kill(pid := int(caller.contents[0]), signal.SIGKILL)
        wait_until(lambda: not alive(pid))

    caller = Caller([call("kit__pid"), kill, call("kit__pid")])
    asyncio.run(Turn(Agent(spec_with(**STDIO), adapter=caller), Request(task="Work.")).run())

    assert len({int(pid) for pid in caller.contents}) == 2


@pytest.mark.skipif(not hasattr(ClientSession, "discover"), reason="version 1 of the SDK always shakes hands")
def test_a_server_with_no_handshake_is_used_and_its_empty_cursor_followed():
    modern = str(Path(__file__).with_name("modern_mcp_server.py"))
    caller = turn(spec_with(command=sys.executable, args=[modern]), call("kit__second"), call("kit__first"))

    assert caller.contents == ["call 1", "call 2"]


def test_a_program_that_cannot_start_is_mendable_with_its_last_words():
    ending = turn(spec_with(command="/bin/sh", args=["-c", "echo no licence >&2"])).ending

    assert ending.reason is Reason.MENDABLE
    assert "The MCP server kit" in ending.detail
    assert "no licence" in ending.detail


def test_a_server_that_is_down_keeps_the_work_for_a_later_turn(listener):
    assert turn(spec_with(url=url_of(listener))).ending.reason is Reason.UNAVAILABLE


@pytest.mark.slow
def test_an_address_serves_tools_over_streamable_http(listener, monkeypatch):
    monkeypatch.setenv("KIT_TOKEN", "dummy-token")
    server = {"url": url_of(listener), "headers": {"Authorization": "Bearer ${KIT_TOKEN}"}}
    listener.listen()
    command = [sys.executable, PROGRAM, str(listener.fileno())]
    with subprocess.Popen(command, pass_fds=[listener.fileno()], env={}) as process:
        try:
            chosen = turn(spec_with(**server, tools=["add"]), call("kit__add", a=2, b=3))
            hung = turn(spec_with(**server, timeout=2), call("kit__hang"), call("kit__add", a=1, b=1))
            misspelt = turn(spec_with(**server, needs_approval=["ad"]))
            stranger = turn(spec_with(url=url_of(listener)))
        finally:
            process.kill()

    assert (chosen.contents, set(chosen.tools)) == (["5"], {"kit__add", "get_run_status"})
    assert ("no answer in 2s" in hung.contents[0], hung.contents[1]) == (True, "2")
    assert "has no tool ad;" in misspelt.ending.detail
    assert (stranger.ending.reason, "answered 401" in stranger.ending.detail) == (Reason.MENDABLE, True)
