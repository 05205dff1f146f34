"""Asks the real programs what they make of the names that we write out for them."""

import json
import os
import subprocess

import pytest

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.cli import claude_code, codex
from molecule_runtime.adapters.cli.launch import TOKEN
from molecule_runtime.config import load_spec
from molecule_runtime.config.bare_models import ALIASES
from molecule_runtime.conformance import OnBench
from molecule_runtime.conformance.suite import answered
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.spec import AgentSpec


def model_called(runtime, args, env, server, home):
    server.script = ["Hello."]
    command = [*registry.load(AgentSpec(runtime=runtime)).command(), *args, "Hi."]
    env = {"PATH": os.defpath, "HOME": str(home), **env}
    subprocess.run(command, env=env, cwd=home, stdin=subprocess.DEVNULL, capture_output=True, timeout=100, check=True)
    return server.requests[-1].model


@pytest.mark.parametrize("alias", ALIASES["claude-code"])
def test_an_alias_stands_for_what_claude_code_takes_it_for(alias, server, tmp_path):
    env = claude_code.SETTINGS | {name: value for name, value in server.env.items() if "ANTHROPIC" in name}

    called = model_called("claude-code", ["--print", f"--model={alias}"], env, server, tmp_path)

    assert called == ALIASES["claude-code"][alias]


def test_the_default_is_that_of_codex(server, tmp_path):
    settings = {key: value for key, value in codex.SETTINGS.items() if not key.startswith("mcp_servers")}
    settings["model_providers.gateway.base_url"] = server.env["OPENAI_BASE_URL"]
    args = ["exec", "--skip-git-repo-check", *(f"--config={k}={json.dumps(v)}" for k, v in settings.items())]

    assert model_called("codex", args, {TOKEN: server.key}, server, tmp_path) == ALIASES["codex"]["default"]


class TestThroughTheGateway(OnBench):
    runtime = "claude-code"

    def test_an_older_model_is_asked_for_its_long_window_and_billed_under_its_plain_name(self, bench):
        bench.spec = load_spec("", {"runtime": self.runtime, "model": "claude-sonnet-4-5[1m]"}).spec
        bench.secrets["CLAUDE_CODE_OAUTH_TOKEN"] = "a-login-that-is-not-used"
        bench.model.script = ["Hello."]
        job = bench.start("Hi.")

        answered(job.wait(), "Hello.")

        [asked] = bench.model.requests
        assert (asked.model, "claude-sonnet-4-5[1m]" in str(asked.body)) == ("claude-sonnet-4-5", True)
        assert [entry.model for entry in job.entries if isinstance(entry, Reply)] == ["anthropic:claude-sonnet-4-5"]
