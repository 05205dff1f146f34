"""The demo and the examples. test_install.py runs the demo from an installed package, and on a named model."""

import asyncio
import socket

import pytest
from click.testing import CliRunner

from molecule.cli import main
from molecule.cli.demo.team import EXAMPLES
from molecule.importing.planning import plan_path
from molecule_runtime.agent import Agent
from molecule_runtime.config import load_spec


@pytest.mark.parametrize("example", ["assistant", "shop"])
def test_an_example_imports_without_a_warning(example):
    plan = plan_path(EXAMPLES / example, {"OPENAI_API_KEY": "key"})
    assert plan.warnings + [warning for each in plan.roots[0].walk() for warning in each.warnings] == []


def test_the_single_agent_has_its_tool():
    agent = Agent(load_spec(EXAMPLES / "assistant", {})[0])
    assert "days_between" in [tool.name for tool in asyncio.run(agent.tools())]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--demo --model openai:gpt-5", "OPENAI_API_KEY"),
        ("--demo --model gpt-5", "is not provider:name"),
        ("--demo --workers 0", "needs a turn worker"),
        ("--model openai:gpt-5", "is for --demo"),
    ],
)
def test_a_demo_that_cannot_work_is_refused_before_anything_starts(tmp_path, arguments, cause):
    env = {"MOLECULE_DATA_DIR": str(tmp_path / "data"), "OPENAI_API_KEY": None, "OPENAI_BASE_URL": None}
    done = CliRunner().invoke(main, f"up {arguments}", env=env)
    assert done.exit_code
    assert cause in done.stderr
    assert not (tmp_path / "data").exists()


@pytest.mark.slow
@pytest.mark.timeout(400)
@pytest.mark.long
def test_the_demo_team_survives_a_crash_and_goes_on_working_after_a_plain_up(shell, tmp_path):
    up = shell.up(tmp_path / "data", "--demo")
    told = ["late_orders() = [1003,1009]", "kill -9", "killed by signal 9", "from its checkpoint", "wrong_charges()"]
    places = [up.log.index(text) for text in [*told, "0 repeated", "Yours to approve", "Log in"]]
    assert places == sorted(places)
    assert up.interrupt() == (0, [])

    with socket.create_server(("127.0.0.1", int(up.folder.demo.read_text()))):  # the model must move
        up = shell.up(tmp_path / "data")

    def result(delegation_id):
        return up.client.get(f"/delegations/{delegation_id}?wait=60").json()["result"]

    [approval] = up.client.get("/approvals/pending").json()
    decide = f"/workspaces/{approval['workspace_id']}/approvals/{approval['id']}/decide"
    up.client.post(decide, json={"decision": "approved"}).raise_for_status()
    assert result(approval["delegation_id"]).startswith("Refunded 24.00 on order 1007")
    assert "credit-note-1007.txt" in up.client.get(f"/delegations/{approval['delegation_id']}/files").text

    [manager] = up.client.get("/workspaces?name=Manager").json()
    [schedule] = up.client.get(path := f"/workspaces/{manager['id']}/schedules").json()
    assert "paid back in full" in result(up.client.post(f"{path}/{schedule['id']}/run").json()["delegation_id"])
