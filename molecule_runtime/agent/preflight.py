"""Names what would make every turn of an agent fail, before any work is attempted."""

from collections.abc import Mapping

from molecule_runtime.adapters import registry
from molecule_runtime.kernel import Failure
from molecule_runtime.spec import AgentSpec


def preflight(spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
    """List the problems, without running agent code. `env` is what a runner would get: the workspace's secrets."""
    if spec.runtime == "external":
        return []
    needed = dict.fromkeys(spec.runtime_config.required_env, "required_env")
    if spec.runtime == "claude-code":  # published teams ask for this login; here the model's key takes its place
        needed.pop("CLAUDE_CODE_OAUTH_TOKEN", None)
    for name, server in spec.mcp_servers.items():
        needed |= dict.fromkeys(server.required_env, f"the MCP server {name}")
    unset = [f"The secret {key} is not set, and {who} asks for it." for key, who in needed.items() if not env.get(key)]
    return [*_of_adapter(spec, env), *spec.missing_prompts, *unset]


def unknown_runtime(spec: AgentSpec) -> str:
    """Say that the spec's runtime is unknown, or return "" if something can run it."""
    runtimes = sorted({*registry.known(), "external"})
    if spec.runtime in runtimes or spec.runtime_config.adapter_module or spec.requirements:
        return ""
    return f"Unknown runtime {spec.runtime!r}; the runtimes are {', '.join(runtimes)}."


def _of_adapter(spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
    """Ask the adapter for its problems, since it knows which model keys it needs."""
    if registry.adapter_module(spec, env):
        return []  # it decides what runs, and it is agent code
    if spec.requirements and spec.runtime not in registry.known():
        return []  # one of its own packages may bring it
    if problem := unknown_runtime(spec):
        return [problem]
    try:
        return registry.adapter_for(spec.runtime).preflight(spec, env)
    except Failure as failure:  # a third party's package is broken
        return [str(failure)]
