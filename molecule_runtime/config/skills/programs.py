"""Says whether an agent can run the programs of its skills."""

from molecule_runtime.config.files import Files
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import preview

WITH_A_SHELL = ("claude-code", "codex", "openclaw")
WITHOUT_A_MODEL = ("command", "echo", "external")


def has_shell(spec: AgentSpec) -> bool:
    return spec.runtime in WITH_A_SHELL and bool(getattr(spec.runtime_config, "own_tools", True))


def can_run_programs(spec: AgentSpec) -> bool:
    return spec.sandbox.enabled or has_shell(spec)


def warn_of_programs(files: Files, spec: AgentSpec) -> None:
    """Warn if skills have programs that the agent has no way to run."""
    names = [skill.id for skill in spec.skills if skill.program]
    if names and not can_run_programs(spec) and spec.runtime not in WITHOUT_A_MODEL:
        files.warn(
            f"The agent has no way to run the programs in scripts/ of {preview(', '.join(names))}. "
            "To give it run_code, put `sandbox: {enabled: true}` in config.yaml."
        )
