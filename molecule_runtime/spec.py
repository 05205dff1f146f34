"""An agent as plain data: what a configuration folder and the API's fields come to, once read.

A spec holds no secret, and making one runs no agent code. The platform stores it and hands it to runners.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}")  # ${NAME} or ${NAME:-default}
VARIABLE_NAME = r"[A-Za-z_][A-Za-z0-9_]{0,254}"
CACHES = ("__pycache__/", ".mypy_cache/", ".pytest_cache/", ".ruff_cache/", ".parcel-cache/", ".turbo/")
INSTALLED_PACKAGES = (".venv/", "venv/", ".tox/", ".nox/", "node_modules/")


def _binary_units(size: Any) -> Any:
    """Read `256m` as Docker does."""
    return f"{size}ib" if isinstance(size, str) and size.lower().endswith(("k", "m", "g")) else size


Size = Annotated[ByteSize, Field(gt=0), BeforeValidator(_binary_units)]
Scope = Literal["delegation", "conversation", "workspace"]


class WorkdirConfig(BaseModel):
    """Which work shares a workdir, what it begins with, and what is kept of it."""

    scope: Scope = "conversation"
    repo: str = ""  # `${NAME}` in it stands for a secret
    ref: str = ""
    ignore: list[str] = [*INSTALLED_PACKAGES, *CACHES]  # as in .gitignore
    max_size: Size = ByteSize(1 << 30)
    tools: bool = True  # whether `builtin` gets the file tools; it does not if `workdir` is not given at all

    @model_validator(mode="after")
    def _has_a_repo_for_its_ref(self) -> Self:
        if self.ref and not self.repo:
            raise ValueError("a ref needs a repo")
        return self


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
    python_path: list[str] = []  # folders to import from, beside the configuration folder and its src/
    workdir: WorkdirConfig = WorkdirConfig(tools=False)
    isolation: Literal["guarded", "strict", "none"] = "guarded"
    allow_hosts: list[str] = []
    allow_paths: list[str] = []
    memory_limit: Size | None = None
    skills_on_demand: bool | None = None  # None: unless they are few and short
    own_packages: bool = True  # False: the folder's requirements.txt and pyproject.toml are not read

    @model_serializer(mode="wrap")
    def _without_default_steps(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out a `max_steps` that nobody gave, since a framework's own limits win over the default."""
        return {key: value for key, value in dump(self).items() if key != "max_steps" or key in self.model_fields_set}


class Script(BaseModel):
    """A module of tools. Its source travels with the spec, so that a broken edit on disk breaks no turn."""

    path: str
    source: str
    helper: bool = False  # imported only if another script asks for it


class Skill(BaseModel):
    id: str
    name: str
    description: str = ""
    instructions: str = ""
    tags: list[str] = []
    examples: list[str] = []
    scripts: list[Script] = []
    folder: str = ""  # where its other files are, if it has any beside its instructions and its tools
    program: str = ""  # one of the programs in its scripts/, if it has any
    by_request: bool = False  # the model is to use it only when it is asked to by name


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

    @model_validator(mode="after")
    def _names_one_thing(self) -> Self:
        if bool(self.skill) == bool(self.agent):
            raise ValueError("give either a skill or an agent")
        return self


class Sandbox(BaseModel, allow_inf_nan=False):
    """The limits of `run_code`."""

    enabled: bool = False
    backend: str = "subprocess"
    timeout: float = Field(default=30, gt=0)
    memory_limit: Size = ByteSize(256 << 20)
    output_limit: Size = ByteSize(64 << 10)

    @model_validator(mode="after")
    def _has_a_backend(self) -> Self:
        if self.enabled and self.backend != "subprocess":
            raise ValueError(f"the only backend is subprocess, not {self.backend}")
        return self


class McpServer(BaseModel, allow_inf_nan=False):
    """A program or an address that serves tools. `${NAME}` in its values stands for a secret."""

    command: str = ""
    args: list[str] = []
    env: dict[str, str] = {}
    url: str = ""
    headers: dict[str, str] = {}
    tools: list[str] | None = None  # None: all that it serves
    idempotent: list[str] = []
    needs_approval: list[str] = []
    timeout: float = Field(default=120, gt=0)

    @model_validator(mode="after")
    def _has_one_transport(self) -> Self:
        if bool(self.command) == bool(self.url):
            raise ValueError("give either a command or a url")
        return self

    @property
    def required_env(self) -> list[str]:
        values = (self.command, *self.args, *self.env.values(), self.url, *self.headers.values())
        return [found[1] for value in values for found in VARIABLE.finditer(value) if found[2] is None]


class Settings(BaseModel, allow_inf_nan=False):
    """What passes from config.yaml into a spec as it is."""

    name: str = "Workspace"
    description: str = ""
    role: str = ""
    version: str = "1.0.0"
    runtime: str = "builtin"
    model: str = ""
    system_prompt: str = ""
    graph: str = ""  # which of a project's graphs runs, if it has several
    runtime_config: RuntimeConfig = RuntimeConfig()
    phases: list[Phase] = []
    palette: list[PaletteEntry] = []
    coordinator: bool = True  # whether having children makes it one
    initial_prompt: str = ""
    idle_prompt: str = ""
    idle_interval_seconds: float = Field(default=600, gt=0)
    a2a: dict[str, Any] = {}
    sandbox: Sandbox = Sandbox()
    mcp_servers: dict[str, McpServer] = {}


class AgentSpec(Settings):
    config_path: str = ""
    project: bool = False  # whether the folder is a framework's own project
    env_file: str = ""  # where in the folder such a project keeps its secrets
    requirements: str = ""  # a digest of the files that name its own packages, if it has any
    skills: list[Skill] = []
    plugins: list[str] = []  # their rules and fragments are in `system_prompt`, their skills in `skills`
    missing_prompts: list[str] = []
    shared_files: dict[str, str] = {}  # by path: what `shared_context` offers to its descendants
