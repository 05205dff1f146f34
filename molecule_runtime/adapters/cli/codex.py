"""Runs Codex through `codex exec`."""

import json
from contextlib import suppress

from molecule_runtime.adapters.cli.adapter import CliAdapter
from molecule_runtime.adapters.cli.dialects.responses import Responses
from molecule_runtime.adapters.cli.gateway.tool_calls import SERVER
from molecule_runtime.adapters.cli.launch import NO_LIMIT_S, TOKEN, Launch
from molecule_runtime.kernel import Failure
from molecule_runtime.models.providers import Protocol

SETTINGS = {
    "check_for_update_on_startup": False,
    "analytics.enabled": False,
    "feedback.enabled": False,
    "otel.metrics_exporter": "none",
    "features.plugins": False,
    "features.apps": False,
    "skills.bundled.enabled": False,
    "approval_policy": "never",
    "allow_login_shell": False,  # a login shell would replace PATH
    "tool_output_token_limit": 30_000,  # enough for the longest result of our tools
    # The platform has sub-agents, schedules and questions of its own, which outlive the process.
    "agents.enabled": False,
    "features.multi_agent": False,
    "features.goals": False,
    "tools.experimental_request_user_input.enabled": False,
    "features.unbounded_connection_retries": False,  # so that it ends by itself if the gateway's process is killed
    "model_provider": "gateway",
    "model_providers.gateway.name": "gateway",
    "model_providers.gateway.env_key": TOKEN,
    "model_providers.gateway.request_max_retries": 0,
    "model_providers.gateway.stream_max_retries": 0,
    "model_providers.gateway.stream_idle_timeout_ms": NO_LIMIT_S * 1000,
    f"mcp_servers.{SERVER}.required": True,
    f"mcp_servers.{SERVER}.bearer_token_env_var": TOKEN,
    f"mcp_servers.{SERVER}.tool_timeout_sec": NO_LIMIT_S,
    f"mcp_servers.{SERVER}.default_tools_approval_mode": "approve",
    # A call made from inside a script could be neither recorded nor taken up again.
    f"mcp_servers.{SERVER}.omit_tools_from": ["code_mode", "deferred"],
}
WITH_OWN_TOOLS = {"sandbox_mode": "danger-full-access"}  # its sandbox does not start in most containers
WITHOUT_OWN_TOOLS = {
    "sandbox_mode": "read-only",
    "features.shell_tool": False,
    "features.view_image": False,
    "web_search": "disabled",
}


class CodexAdapter(CliAdapter):
    title = "Codex"
    requires = ("codex_cli_bin",)
    dialects = {Protocol.RESPONSES: Responses()}
    tool_prefix = f"mcp__{SERVER}__"

    def command(self) -> list[str]:
        from codex_cli_bin import bundled_codex_path

        return [str(bundled_codex_path())]

    async def drive(self, launch: Launch) -> None:
        settings = {
            **SETTINGS,
            **(WITH_OWN_TOOLS if launch.own_tools else WITHOUT_OWN_TOOLS),
            "model": launch.model,
            "model_providers.gateway.base_url": f"{launch.url}/v1",
            f"mcp_servers.{SERVER}.url": launch.mcp_url,
        }
        args = ["exec", "--json", "--ephemeral", "--skip-git-repo-check"]
        args += [f"--config={key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]
        (state := launch.home / ".codex").mkdir()
        # Codex sets up helpers such as apply_patch only when its state is outside the temporary folder.
        (scratch := launch.home / "tmp").mkdir()
        async with launch.start(args, {"CODEX_HOME": str(state), "TMPDIR": str(scratch)}) as program:
            program.write(launch.task, close=True)
            async for line in program.lines():
                with suppress(ValueError):
                    match json.loads(line):
                        case {"type": "turn.failed", "error": {"message": message}}:
                            raise Failure(f"Codex failed: {message}")
            await program.check()
