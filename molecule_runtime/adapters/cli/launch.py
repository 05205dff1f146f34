"""What one start of a program is given."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path

from molecule_runtime.adapters import program
from molecule_runtime.adapters.cli.gateway.handler import MCP_PATH
from molecule_runtime.models import providers
from molecule_runtime.tools.run_code import path_with_python

TOKEN = "MOLECULE_GATEWAY_TOKEN"
CLAUDE_LOGIN = "CLAUDE_CODE_OAUTH_TOKEN"
NO_LIMIT_S = 2_000_000  # for a program's own time limits, since the critic keeps ours; more overflows a JS timer


@dataclass(frozen=True)
class Launch:
    command: Sequence[str]
    args: Sequence[str]  # the user's own
    task: str
    endpoint: providers.Endpoint
    own_tools: bool
    our_tools: bool
    url: str
    token: str
    home: Path
    cwd: Path

    @property
    def model(self) -> str:
        return self.endpoint.name

    @property
    def mcp_url(self) -> str:
        return self.url + MCP_PATH

    def start(self, args: Sequence[str], env: Mapping[str, str]) -> AbstractAsyncContextManager[program.Program]:
        """Start the program with the workspace's secrets, but not the model's: its only way there is the gateway."""
        withheld = {
            name for each in ("openai", "anthropic", self.endpoint.provider) for name in providers.secret_names(each)
        }
        inherited = {name: value for name, value in os.environ.items() if name not in {*withheld, CLAUDE_LOGIN}}
        inherited["PATH"] = path_with_python()
        direct = ",".join(filter(None, ["127.0.0.1", os.environ.get("NO_PROXY") or os.environ.get("no_proxy")]))
        ours = {"HOME": str(self.home), "NO_PROXY": direct, "no_proxy": direct, "DO_NOT_TRACK": "1", TOKEN: self.token}
        return program.start([*self.command, *args, *self.args], env={**inherited, **ours, **env}, cwd=self.cwd)
