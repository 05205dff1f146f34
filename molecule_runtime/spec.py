"""An agent as plain data: what a configuration folder and the API's fields come to, once read.

A spec holds no secret, and making one runs no agent code. The platform stores it and hands it to runners.
"""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class RuntimeConfig(BaseModel):
    model_config = ConfigDict(extra="allow", allow_inf_nan=False)  # adapters may read keys of their own

    max_steps: int = Field(default=50, ge=1)
    idle_timeout_seconds: float | None = Field(default=None, gt=0)  # None: the adapter's default
    native_session_ceiling_seconds: float | None = Field(default=None, ge=0)  # None: the adapter's default; 0: off
    stop_grace_seconds: float = Field(default=10, ge=0)
    timeout: float = Field(default=0, ge=0)  # of one turn; 0: none
    command: str = ""
    args: list[str] = []
    required_env: list[str] = []
    adapter_module: str = ""
    entrypoint: str = ""


class Script(BaseModel):
    """A module of tools. Its source travels with the spec, so that a broken edit on disk breaks no turn."""

    path: str
    source: str


class Skill(BaseModel):
    id: str
    name: str
    description: str = ""
    instructions: str = ""
    tags: list[str] = []
    examples: list[str] = []
    scripts: list[Script] = []


class Phase(BaseModel):
    name: str
    prompt: str
    model: str = ""
    tools: list[str] | None = None  # None: all of the agent's


class PaletteEntry(BaseModel):
    """A skill or a sub-agent, offered to the model as the tool `skill__<name>` or `agent__<name>`."""

    skill: str = ""
    agent: str = ""
    description: str = ""
    model: str = ""
    prompt_prefix: str = ""
    tools: list[str] | None = None


class AgentSpec(BaseModel):
    name: str = "Workspace"
    description: str = ""
    role: str = ""
    version: str = "1.0.0"
    runtime: str = "builtin"
    model: str = ""
    system_prompt: str = ""
    config_path: str = ""
    runtime_config: RuntimeConfig = RuntimeConfig()
    skills: list[Skill] = []
    phases: list[Phase] = []
    palette: list[PaletteEntry] = []
    coordinator: bool = True  # whether having children makes it one
    initial_prompt: str = ""
    idle_prompt: str = ""
    idle_interval_seconds: float = Field(default=600, gt=0)
    a2a: dict[str, Any] = {}
