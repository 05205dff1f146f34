"""What the command-line runtimes do with none of their programs installed. The rest is in extras/."""

import asyncio

import httpx
import pytest

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.cli.adapter import CliAdapter
from molecule_runtime.adapters.cli.dialects.chat_completions import ChatCompletions
from molecule_runtime.adapters.cli.gateway import loopback
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import FileRef, Reply
from molecule_runtime.models.providers import Protocol
from molecule_runtime.scripted import Say, call
from molecule_runtime.spec import AgentSpec, RuntimeConfig
from tests.molecule_runtime.kit import Files, Work, tool

KEYS = {"OPENAI_API_KEY": "a-dummy-key", "ANTHROPIC_API_KEY": "a-dummy-key"}


class Played(CliAdapter):
    """The program is a coroutine, which is given ways to ask the model and to call our tools."""

    title, dialects, tool_prefix = "The program", {Protocol.CHAT: ChatCompletions()}, "our__"

    def command(self):
        return []

    async def drive(self, launch):
        headers = {"x-api-key": launch.token}
        async with httpx.AsyncClient(base_url=launch.url, headers=headers, trust_env=False, timeout=60) as client:

            async def mcp(method, **params):
                return (await client.post("/mcp", json={"id": 1, "method": method, "params": params})).json()["result"]

            async def ask():
                tools = [{"function": {"name": f"our__{t['name']}"}} for t in (await mcp("tools/list"))["tools"]]
                messages = [{"role": "system", "content": "Its own."}, {"role": "user", "content": launch.task}]
                body = {"model": launch.model, "stream": True, "messages": messages, "tools": tools}
                await client.post("/chat/completions", json=body)

            await self.play(ask, mcp)


@pytest.fixture
def played(server, monkeypatch):
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)

    def played(play, *tools, **config):
        spec = AgentSpec(model="openai:scripted", runtime_config=RuntimeConfig(**config))
        adapter = Played(spec)
        adapter.play = play
        return Agent(spec, adapter=adapter, tools=[*tools, tool("idle", lambda: "")])

    return played


async def ask_and_pay(ask, mcp):
    await ask()
    await mcp("tools/call", name="pay", arguments={})


@pytest.mark.parametrize(
    ("runtime", "model", "config", "problem"),
    [
        ("claude-code", "openai:gpt-5", {}, "Claude Code needs a model named anthropic:NAME."),
        ("codex", "anthropic:claude", {}, "Codex needs a model named openai:NAME."),
        ("openclaw", "", {}, "No model is set"),
        ("openclaw", "openai:gpt-5", {"start_timeout_seconds": 0}, "runtime_config.start_timeout_seconds"),
    ],
)
def test_what_would_fail_every_turn_is_found_ahead(runtime, model, config, problem):
    spec = AgentSpec(runtime=runtime, model=model, runtime_config=RuntimeConfig(**config))
    (found,) = registry.adapter_for(runtime).preflight(spec, KEYS)
    assert found.startswith(problem)


def program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.fixture
def bare_environment(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    monkeypatch.setenv("PATH", f"{tmp_path}/first:{tmp_path}/second")
    return tmp_path


def test_openclaw_is_served_only_where_it_is_found(bare_environment):
    program(bare_environment / "node/bin/node", "echo v24.16.0")
    assert "openclaw" not in registry.installed()
    assert "npm install" in registry.install_command("openclaw")

    program(bare_environment / "node_modules/.bin/openclaw", "")
    assert "openclaw" in registry.installed()


@pytest.mark.parametrize("unfit", ["echo v20.20.2", "echo v24.15.9", "echo v25.3.0", "echo what", "exit 1"])
def test_openclaw_passes_over_a_node_that_cannot_run_it(bare_environment, unfit):
    program(bare_environment / "first/openclaw", "")
    program(bare_environment / "first/node", unfit)
    assert "openclaw" not in registry.installed()

    program(bare_environment / "second/node", "echo v26.1.0")
    assert "openclaw" in registry.installed()


def test_the_gateway_serves_only_json_objects_that_come_with_its_token():
    async def echo(post):
        return loopback.Response(200, post.path)

    async def statuses():
        async with loopback.serve(echo) as address, httpx.AsyncClient(base_url=address.url, trust_env=False) as client:
            tries = [("", "{}"), ("wrong", "{}"), (address.token, "[]"), (address.token, "{"), (address.token, "{}")]
            return [(await client.post("/", content=b, headers={"x-api-key": key})).status_code for key, b in tries]

    assert asyncio.run(statuses()) == [401, 401, 400, 400, 200]


def test_a_program_cannot_make_a_call_that_the_model_did_not_make_nor_make_one_twice(server, played):
    server.script, paid, answers = [Say(calls=[call("pay")])], [], []

    async def play(ask, mcp):
        answers.append(await mcp("tools/call", name="pay"))
        await ask()
        answers.extend([await mcp("tools/call", name="pay"), await mcp("tools/call", name="pay")])

    ending = Work(played(play, tool("pay", lambda: paid.append(1)))).run()

    assert ([answer["isError"] for answer in answers], paid) == ([True, False, True], [1])
    assert (ending.reason, ending.detail) == (Reason.ERROR, "The program ended before the model had answered.")


def test_a_call_waits_for_its_approval_and_then_runs_without_asking_the_model_again(server, played):
    server.script, paid = [Say(calls=[call("pay")]), "Paid."], []

    class Approver:
        decided = False

        async def review(self, call, key):
            if not self.decided:
                raise Pending("a person must decide")
            return ""

    agent = played(ask_and_pay, tool("pay", lambda: paid.append(1), needs_approval=True))
    work = Work(agent, ports={"approver": (approver := Approver())})
    assert (work.run().reason, paid) == (Reason.WAITING, [])
    approver.decided = True

    assert (work.run().result, paid) == ("Paid.", [1])
    assert [asked.step for asked in server.requests] == [0, 1]


def test_a_dry_run_hands_the_program_no_call(server, played):
    server.script, went_on = [Say(calls=[call("its_shell", command="rm x")])], []

    async def play(ask, mcp):
        await ask()
        went_on.append(True)

    ending = Work(played(play), dry_run=True).run()

    assert (ending.reason, "its_shell" in ending.result, went_on) == (Reason.DRY_RUN, True, [])


def test_no_call_of_its_own_starts_once_the_budget_is_used_up(server, played):
    server.script = [Say(calls=[call("its_shell")])]

    class Budget:
        spent = ""

        async def check(self):
            return self.spent

        async def spend(self, model, usage):
            self.spent = "all tokens are spent"

    work = Work(played(ask_and_pay), ports={"budget": Budget()})

    assert work.run().reason is Reason.BUDGET_EXCEEDED
    assert [type(entry) for entry in work.store.entries] == [Reply]


def test_attached_images_and_model_options_reach_the_model(server, played):
    server.script = ["A dot."]
    agent = played(ask_and_pay, model_options={"temperature": 0})
    files = [FileRef(id="f1", name="dot.png", media_type="image/png")]

    assert Work(agent, files=files, ports={"files": Files(f1=b"\x89PNG")}).run().result == "A dot."

    task, images = server.requests[0].messages
    assert ("dot.png" in task.text, len(images.images), server.requests[0].body["temperature"]) == (True, 1, 0)


def test_a_missing_working_directory_is_named(played, tmp_path):
    ending = Work(played(ask_and_pay, working_directory=str(tmp_path / "gone"))).run()
    assert f"{tmp_path / 'gone'} is not a folder" in ending.detail
