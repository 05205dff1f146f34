"""The keys of org.yaml."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, StringConstraints, model_validator

from molecule_runtime.config.skills import Names
from molecule_runtime.spec import VARIABLE_NAME, Settings
from molecule_runtime.text import preview
from scheduler.cron import ANY_TIME, Cron
from workspaces.errors import Refused
from workspaces.setup.limits import LONGEST_MEMORY


def _one_line(name: str) -> str:
    if re.search(r"[\x00-\x1f\x7f]", name):
        raise ValueError("Must be one line, with no control characters")
    return name


def _named_as_variables(secrets: dict[str, str]) -> dict[str, str]:
    if wrong := [repr(preview(key)) for key in secrets if not re.fullmatch(VARIABLE_NAME, key)]:
        raise ValueError(f"{' or '.join(wrong)} is not the name of an environment variable")
    return secrets


def _or(default: str) -> BeforeValidator:
    return BeforeValidator(lambda value: default if value == "" else value)


Scope = Annotated[Literal["LOCAL", "TEAM", "GLOBAL"], BeforeValidator(lambda scope: str(scope).upper())]
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=255), AfterValidator(_one_line)]


class RequiredSecret(BaseModel):
    """A secret, or several of which one will do."""

    any_of: list[str] = Field(min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _from_a_name(cls, value: Any) -> Any:
        return {"any_of": [value]} if isinstance(value, str) else value


class Memory(BaseModel):
    content: str = Field(pattern=r"\S", max_length=LONGEST_MEMORY)
    scope: Annotated[Scope, _or("LOCAL")] = "LOCAL"

    @model_validator(mode="before")
    @classmethod
    def _from_a_text(cls, value: Any) -> Any:
        return {"content": value} if isinstance(value, str) else value


class Schedule(BaseModel):
    name: Name
    cron_expr: str
    timezone: Annotated[str, _or("UTC")] = "UTC"
    prompt: str = ""
    prompt_file: str = ""
    enabled: bool = True
    overlap: Literal["queue", "skip", "replace"] = "queue"
    catch_up: Literal["latest", "skip", "all"] = "latest"

    @model_validator(mode="after")
    def _can_fire(self) -> Self:
        if not (self.prompt or self.prompt_file):
            raise ValueError("give a prompt or a prompt_file")
        try:
            Cron(self.cron_expr, self.timezone).next(ANY_TIME)
        except Refused as refusal:
            raise ValueError(str(refusal).removesuffix(".")) from None
        return self


class Defaults(Settings):
    """What `defaults` and each workspace may set: these keys, and those of config.yaml."""

    tier: int | None = Field(default=None, ge=0, le=32767)
    max_concurrent_tasks: int | None = Field(default=None, ge=1, le=32767)
    plugins: Names = []
    initial_prompt_file: str = ""
    idle_prompt_file: str = ""
    secrets: Annotated[dict[str, str], AfterValidator(_named_as_variables)] = {}
    initial_memories: list[Memory] = []


class Member(Defaults):
    ignored_keys: ClassVar = {"canvas"}

    name: Name
    files_dir: str = ""
    template: str = ""
    skills: Names | None = None
    prompt_files: Names = []
    external: bool = False
    url: str = ""
    required_env: list[RequiredSecret] = []
    recommended_env: list[RequiredSecret] = []
    schedules: list[Schedule] = []
    children: list["Member"] = []


class Org(BaseModel):
    ignored_keys: ClassVar = {"template_schema_version"}

    name: str = ""
    description: str = ""
    defaults: Defaults = Defaults()
    workspaces: list[Member] = Field(min_length=1)
    global_memories: list[Memory] = []
    required_env: list[RequiredSecret] = []
    recommended_env: list[RequiredSecret] = []
