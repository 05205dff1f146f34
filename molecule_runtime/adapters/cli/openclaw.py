"""Runs OpenClaw through `openclaw agent exec`. It comes from npm, and needs a newer Node than most machines have."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from molecule_runtime.adapters.cli.adapter import CliAdapter
from molecule_runtime.adapters.cli.dialects.chat_completions import ChatCompletions
from molecule_runtime.adapters.cli.dialects.messages import Messages
from molecule_runtime.adapters.cli.dialects.responses import Responses
from molecule_runtime.adapters.cli.gateway.tool_calls import SERVER
from molecule_runtime.adapters.cli.launch import NO_LIMIT_S, Launch
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.models.providers import Protocol

VERSION = "2026.9.6"
NODE = "nodejs>=24.16,<25"
APIS = {
    Protocol.CHAT: "openai-completions",
    Protocol.RESPONSES: "openai-responses",
    Protocol.MESSAGES: "anthropic-messages",
}
# Its channels, sub-agents and schedules need a gateway process of its own, and the platform has their like.
OWN_TOOLS = ["group:fs", "group:runtime", "web_fetch"]
UNFINISHED = ".openclaw-lifecycle-pending"  # left by an installation that ran no scripts
SWITCHED_ON = ("OPENCLAW_NO_AUTO_UPDATE", "OPENCLAW_DISABLE_BONJOUR", "OPENCLAW_DISABLE_BUNDLED_PLUGINS")


class OpenClawAdapter(CliAdapter):
    title = "OpenClaw"
    dialects = {Protocol.CHAT: ChatCompletions(), Protocol.RESPONSES: Responses(), Protocol.MESSAGES: Messages()}
    tool_prefix = f"{SERVER}__"
    start_timeout_seconds = 180

    @classmethod
    def installed(cls) -> bool:
        return bool(_script() and _node())

    @classmethod
    def install_command(cls, runtime: str) -> str:
        node = f'micromamba create -y -p "$VIRTUAL_ENV/node" -c conda-forge "{NODE}"'
        npm = f'npm install --prefix "$VIRTUAL_ENV" --ignore-scripts openclaw@{VERSION}'
        return f'{node} && PATH="$VIRTUAL_ENV/node/bin:$PATH" {npm}'

    @classmethod
    def preload(cls) -> None:
        """Have a new installation finish itself, which writes to its own folder. A confined runner could not."""
        super().preload()
        if (script := _script()) and Path(script).resolve().with_name(UNFINISHED).exists() and (node := _node()):
            env = {"PATH": os.defpath, "HOME": os.environ["HOME"], "DO_NOT_TRACK": "1"} | dict.fromkeys(
                SWITCHED_ON, "1"
            )
            subprocess.run([node, script, "--help"], env=env, stdout=subprocess.DEVNULL, timeout=100, check=True)

    def command(self) -> list[str]:
        if not ((script := _script()) and (node := _node())):
            raise Misdeployed(f"This worker lacks OpenClaw, or a Node that runs it: {self.install_command('openclaw')}")
        return [node, script]

    async def drive(self, launch: Launch) -> None:
        (config := launch.home / "openclaw.json").write_text(json.dumps(_config(launch)))
        args = ["agent", "exec", "--json", "--message-file=-", f"--config={config}", f"--timeout={NO_LIMIT_S}"]
        args += [f"--model=gateway/{launch.model}", "--code-mode=direct"]
        folders = {"TMPDIR": str(launch.home), "NODE_COMPILE_CACHE": str(Path.home() / ".cache" / "openclaw")}
        async with launch.start(args, dict.fromkeys(SWITCHED_ON, "1") | folders) as program:
            program.write(launch.task, close=True)
            with suppress(ValueError):
                match json.loads(await program.stdout.read()):
                    case {"error": {"message": message}}:
                        raise Failure(f"OpenClaw failed: {message}")
            await program.check()


def _script() -> str | None:
    return next(_programs("openclaw", "node_modules/.bin"), None)


def _node() -> str | None:
    return next(filter(_runs_openclaw, _programs("node", "node/bin")), None)


def _programs(name: str, own_folder: str) -> Iterator[str]:
    """Find the programs of this name, first in this Python environment and then on PATH."""
    folders = [str(Path(sys.prefix, own_folder)), *os.get_exec_path()]
    return filter(None, (shutil.which(name, path=folder) for folder in folders))


def _runs_openclaw(node: str) -> bool:
    try:
        said = subprocess.check_output([node, "--version"], env={"PATH": os.defpath}, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return False
    version = tuple(map(int, re.findall(rb"\d+", said)))
    return (24, 16) <= version < (25,) or version >= (26, 1)


def _config(launch: Launch) -> dict[str, Any]:
    provider = {
        "api": APIS[launch.endpoint.protocol],
        "baseUrl": launch.url,
        "apiKey": launch.token,
        "timeoutSeconds": NO_LIMIT_S,
        # A window that is never reached, since only the gateway sees the whole conversation, and compacts it.
        "models": [{"id": launch.model, "name": launch.model, "contextWindow": 100_000_000}],
    }
    server = {
        "transport": "streamable-http",
        "url": launch.mcp_url,
        "headers": {"Authorization": f"Bearer {launch.token}"},
        "requestTimeoutMs": NO_LIMIT_S * 1000,
    }
    allowed = [*(["bundle-mcp"] if launch.our_tools else []), *(OWN_TOOLS if launch.own_tools else [])]
    return {
        "update": {"checkOnStart": False},
        "plugins": {"enabled": False},
        "models": {"catalogRefresh": {"enabled": False}, "providers": {"gateway": provider}},
        "mcp": {"servers": {SERVER: server}},
        "tools": {"toolSearch": False} | ({"allow": allowed} if allowed else {"deny": ["*"]}),
    }
