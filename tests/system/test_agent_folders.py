"""Folders, edits and imports on a running platform."""

import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from django.conf import settings

from molecule.cli import main
from molecule_runtime.scripted import Say, call
from tests.harness import alive, wait_until
from tests.harness.agents import endings, settled, submit
from tests.harness.fleet import ROOT
from tests.harness.folders import skill, write
from workspaces.models import Workspace
from workspaces.setup import lifecycle


def greeting(word):
    return skill("work", f"@tool\ndef greet(): return {word!r}")


def repeating(*calls):
    return lambda asked: Say(calls=[calls[asked.step]]) if asked.step < len(calls) else asked.results[-1]


def refreshed(workspace):
    workspace.refresh_from_db()
    return workspace


def test_an_edit_reaches_the_next_turn_and_leaves_the_running_one_alone(platform, make_agent, effects, model):
    script = repeating(call("hold", name="a"), call("greet"))
    agent = make_agent(script, "greeter", tools="@tool\ndef greet(): return 'old'", max_concurrent_tasks=2)
    running = submit(agent)
    effects.wait_for("a")

    write(Path(agent.config_path), greeting("new"))
    wait_until(lambda: refreshed(agent).revision == 2)
    model.scripts["greeter"] = lambda asked: (script if asked.task == "work" else repeating(call("greet")))(asked)

    assert settled(submit(agent, "greet")).result == "new"
    effects.release("a")
    assert (settled(running).result, endings(running)) == ("old", ["ok"])


def test_a_script_that_fails_on_import_is_reported_while_the_last_good_one_works(platform, make_agent):
    agent = make_agent(repeating(call("greet")), tools="@tool\ndef greet(): return 'old'")

    write(Path(agent.config_path), skill("work", "import nonesuch"))
    [warning] = wait_until(lambda: platform.client.get(f"/workspaces/{agent.id}").json()["warnings"])

    assert "tools.py:2: ModuleNotFoundError" in warning
    assert settled(submit(agent)).result == "old"
    assert "tools.py:2" in molecule(platform, "status").stdout.replace("\n", "")


def test_an_imported_org_works(platform, model, tmp_path):
    org = """
        name: Acme
        workspaces:
          - name: Greeter
            files_dir: greeter
            model: openai:any
            secrets: {OPENAI_BASE_URL: "${OPENAI_BASE_URL}", OPENAI_API_KEY: "${OPENAI_API_KEY}"}
            sandbox: {enabled: "yes"}
    """
    write(write(tmp_path, {"org.yaml": org}) / "greeter", greeting("hello"))
    model.script = repeating(call("greet"), call("run_code", code="import os; print('OPENAI_API_KEY' in os.environ)"))

    first, again = (molecule(platform, "import", str(tmp_path), **model.env) for _ in range(2))

    assert (first.stdout.split()[:2], again.stdout.split()[:2]) == (["created", "Greeter"], ["unchanged", "Greeter"])
    assert settled(submit(Workspace.objects.get())).status == "completed"
    assert [result.strip() for result in model.requests[-1].results] == ["hello", "False"]


@pytest.mark.slow
def test_an_mcp_server_serves_turn_after_turn_and_ends_with_its_runner(platform, make_agent):
    program = ROOT / "tests/molecule_runtime/tools/mcp_server.py"
    config = f"mcp_servers: {{kit: {{command: '{sys.executable}', args: ['{program}']}}}}"
    agent = make_agent(repeating(call("kit__pid")), config=config)

    [pid] = {int(settled(submit(agent)).result) for _ in range(2)}
    lifecycle.restart(agent.id)

    wait_until(lambda: not alive(pid))


def molecule(platform, *arguments, **env):
    env |= {"PLATFORM_URL": platform.url, "ADMIN_TOKEN": settings.ADMIN_TOKEN}
    result = CliRunner().invoke(main, arguments, env=env)
    assert result.exit_code == 0, result.output
    return result
