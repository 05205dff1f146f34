"""Runs Claude Code through its SDK, with the program that comes in the SDK's wheel."""

import json
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any

from molecule_runtime.adapters.cli.adapter import CliAdapter, Options
from molecule_runtime.adapters.cli.dialects.messages import Messages
from molecule_runtime.adapters.cli.gateway.tool_calls import SERVER
from molecule_runtime.adapters.cli.launch import CLAUDE_LOGIN, NO_LIMIT_S, TOKEN, Launch
from molecule_runtime.adapters.program import Program
from molecule_runtime.config.bare_models import LONG_SUFFIX, LONG_WINDOW
from molecule_runtime.kernel import Failure
from molecule_runtime.models.providers import Protocol
from molecule_runtime.spec import AgentSpec

# Its sub-agents, schedules and questions are left out: the platform has its own, which outlive the process.
OWN_TOOLS = "Bash,Read,Write,Edit,Glob,Grep,NotebookEdit,WebFetch,WebSearch"
SWITCHED_ON = (
    "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC",
    "DISABLE_TELEMETRY",
    "DISABLE_AUTOUPDATER",
    "DISABLE_ERROR_REPORTING",
    "DISABLE_COMPACT",
    "CLAUDE_CODE_DISABLE_AUTO_MEMORY",
    "CLAUDE_CODE_DISABLE_BACKGROUND_TASKS",
    "CLAUDE_CODE_DISABLE_NONSTREAMING_FALLBACK",
)
LIMITS = (
    "API_TIMEOUT_MS",
    "MCP_TOOL_TIMEOUT",
    "CLAUDE_CODE_MCP_TOOL_IDLE_TIMEOUT",
    "CLAUDE_CODE_BLOCKING_LIMIT_OVERRIDE",
)
SETTINGS = {
    **dict.fromkeys(SWITCHED_ON, "1"),
    **dict.fromkeys(LIMITS, str(NO_LIMIT_S * 1000)),
    "API_FORCE_IDLE_TIMEOUT": "0",
    "CLAUDE_CODE_MAX_RETRIES": "0",
    "CLAUDE_CODE_ENTRYPOINT": "sdk-py",
    "CLAUDE_CODE_TOTAL_TOKENS_REMINDER": "off",
    "ENABLE_TOOL_SEARCH": "false",
    "MAX_MCP_OUTPUT_TOKENS": "200000",
}


class ClaudeCodeAdapter(CliAdapter):
    title = "Claude Code"
    requires = ("claude_agent_sdk",)
    dialects = {Protocol.MESSAGES: Messages()}
    tool_prefix = f"mcp__{SERVER}__"
    start_timeout_seconds = 55  # just short of the SDK's own limit for `initialize`

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        advice = f" A subscription's {CLAUDE_LOGIN} cannot stand in for it." if env.get(CLAUDE_LOGIN) else ""
        return [problem + advice * ("ANTHROPIC_API_KEY," in problem) for problem in super().preflight(spec, env)]

    def command(self) -> list[str]:
        return [str(files("claude_agent_sdk") / "_bundled" / "claude")]

    async def drive(self, launch: Launch) -> None:
        from claude_agent_sdk import ClaudeAgentOptions, ClaudeSDKClient, ResultMessage

        server = {"type": "http", "url": launch.mcp_url, "headers": {"Authorization": f"Bearer ${{{TOKEN}}}"}}
        long = (Options.of(self.spec).context_window or 0) >= LONG_WINDOW  # an older model has it only if asked
        args = [
            *("--input-format=stream-json", "--output-format=stream-json", "--verbose"),
            *("--setting-sources=", "--no-session-persistence", "--disable-slash-commands"),
            *("--strict-mcp-config", f"--mcp-config={json.dumps({'mcpServers': {SERVER: server}})}"),
            f"--model={launch.model.removesuffix(LONG_SUFFIX) + LONG_SUFFIX if long else launch.model}",
            f"--tools={OWN_TOOLS if launch.own_tools else ''}",
            f"--allowedTools={OWN_TOOLS},mcp__{SERVER}",
            "--permission-mode=dontAsk",
        ]
        env = SETTINGS | {"ANTHROPIC_BASE_URL": launch.url, "ANTHROPIC_API_KEY": launch.token}
        async with launch.start(args, env | {"CLAUDE_CODE_TMPDIR": str(launch.home)}) as program:
            transport: Any = Transport(program)
            async with ClaudeSDKClient(ClaudeAgentOptions(verbatim_prompts=True), transport) as client:
                await client.query(launch.task)
                async for message in client.receive_response():
                    if isinstance(message, ResultMessage) and message.is_error:
                        raise Failure(f"Claude Code failed: {message.result or message.errors or message.subtype}")


class Transport:
    """Connects the SDK to a `Program`.

    The SDK's own transport hands on our whole environment, and leaves the program's children running.
    """

    def __init__(self, program: Program) -> None:
        self.program = program

    async def connect(self) -> None:
        pass

    def is_ready(self) -> bool:
        return True

    async def write(self, data: str) -> None:
        self.program.write(data)

    async def read_messages(self) -> AsyncIterator[dict[str, Any]]:
        async for line in self.program.lines():
            if line.startswith("{"):
                with suppress(ValueError):
                    yield json.loads(line)
        await self.program.check()
        raise Failure(f"Claude Code ended without a result. {self.program.stderr}".strip())

    async def end_input(self) -> None:
        self.program.write("", close=True)

    close = end_input
