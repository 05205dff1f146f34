"""Reads a configuration folder or an org.yaml into a plan. Raises `ConfigError`, with each mistake's file and line."""

import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from molecule.importing.folders import plan_folder
from molecule.importing.plan import Plan, PlannedWorkspace
from molecule.importing.schema import Defaults, Member, Memory, Org, Schedule
from molecule.importing.variables import Variables
from molecule_runtime.agent.preflight import unknown_runtime
from molecule_runtime.config import ConfigError, Files, load_spec
from molecule_runtime.config.document import Document, Key
from molecule_runtime.config.files import inside
from molecule_runtime.config.loading import (
    CONFIG_FILES,
    DEFAULT_PROMPT_FILE,
    ConfigFile,
    read_config,
)
from molecule_runtime.config.mistakes import each_of
from molecule_runtime.models.providers import PROVIDERS, provider_of
from molecule_runtime.spec import AgentSpec

ORG_FILES = ("org.yaml", "org.yml")
_PROMPTS = ("initial_prompt", "idle_prompt")
_ALTERNATIVES = [{"system_prompt", "prompt_files"}, *({name, f"{name}_file"} for name in _PROMPTS)]


def plan_path(path: Path, variables: Mapping[str, str], model: str = "") -> Plan:
    files, path = Files(), path.absolute()
    if files.is_dir(path):
        path = next(filter(files.is_file, (path / name for name in ORG_FILES)), path)
    if files.is_dir(path):
        return plan_folder(path.resolve(), model)
    text, root = files.text(path), path.parent.resolve()
    if path.name in CONFIG_FILES:
        return plan_folder(root, model)
    document = Document(files, include_root=root)
    with document.mistakes:
        document.parse(text, root / path.name)
        return _OrgReader(document, root, variables).read(str(root / path.name))


def plan_template(template: Mapping[str, Any], root: Path | None, variables: Mapping[str, str]) -> Plan:
    """Plan an organisation that is given as data. Its files, if it has any, are under `root`."""
    document = Document(Files())
    document.overlay(template)
    if not template.get("name"):
        raise ConfigError("A template needs a name, by which a later import finds its workspaces.")
    with document.mistakes:
        return _OrgReader(document, root and root.resolve(), variables).read("")


class _OrgReader:
    def __init__(self, document: Document, root: Path | None, variables: Mapping[str, str]) -> None:
        self.document, self.root, self.variables = document, root, Variables(document, variables)
        self.mistakes = document.mistakes

    def read(self, source: str) -> Plan:
        self.variables.fill_in()
        self.document.drop_zeros("idle_interval_seconds", "max_concurrent_tasks")
        self.org = org = self.document.validate(Org)
        roots = self._members(org.workspaces, ("workspaces",))
        for root in roots:
            root.memories += [Memory(content=memory.content, scope="GLOBAL") for memory in org.global_memories]
        return Plan(org.name or source, roots, self.document.files.warnings, self.variables.used)

    def _members(self, members: list[Member], key: Key) -> list[PlannedWorkspace]:
        names = [unicodedata.normalize("NFKC", member.name) for member in members]
        for n, name in enumerate(names):
            if name in names[:n]:
                self._mistake(f"Two workspaces under one parent are named {name}.", *key, n)
        return [self._member(member, (*key, n)) for n, member in enumerate(members)]

    def _member(self, member: Member, key: Key) -> PlannedWorkspace:
        org, place, folder = self.org, self.document.place(*key), self._folder(member, key)
        spec, overrides, warnings = AgentSpec(), {}, list[str]()
        try:
            overrides = self._overrides(member, folder, key)
            spec, warnings = load_spec(folder or "", overrides)
        except ConfigError as error:
            for mistake in each_of(error):
                self.mistakes.add(mistake if mistake.file else ConfigError(mistake.problem, *place))
        given = org.defaults.model_dump(exclude_none=True) | member.model_dump(exclude_none=True, exclude={"children"})
        needs = [*org.required_env, *org.recommended_env, *member.required_env, *member.recommended_env]
        asked = {*(name for need in needs for name in need.any_of), *_secrets_of(spec)}
        return PlannedWorkspace(
            name=member.name,
            place=place,
            config_path=spec.config_path,
            overrides=overrides,
            fields={
                "max_concurrent_tasks": given.get("max_concurrent_tasks", 1),
                "secrets": org.defaults.secrets | member.secrets,
                **({"tier": given["tier"]} if "tier" in given else {}),
                **({"url": member.url} if member.url else {}),
            },
            needs=needs,
            asks_for=sorted(asked - self.variables.in_secrets),  # the file itself says who gets those
            schedules=[
                (self._schedule(member, n, folder, key), self.document.place(*key, "schedules", n))
                for n in range(len(member.schedules))
            ],
            memories=[*org.defaults.initial_memories, *member.initial_memories],
            warnings=[*warnings, *spec.missing_prompts, *filter(None, [unknown_runtime(spec)])],
            children=self._members(member.children, (*key, "children")),
        )

    def _overrides(self, member: Member, folder: Path | None, key: Key) -> dict[str, Any]:
        """Return what is to win over config.yaml: the workspace's own keys, and the `defaults` that the file lacks."""
        own = self._settings(member, folder, key)
        defaults = self._settings(self.org.defaults, folder, ("defaults",))
        in_file = read_config(Files(), folder, self.mistakes).data if folder else {}
        taken = {*own, *in_file, *(["prompt_files"] if folder and (folder / DEFAULT_PROMPT_FILE).exists() else [])}
        overridden = {name for alternatives in _ALTERNATIVES if alternatives & taken for name in alternatives}
        overrides = _merge(_without({k: v for k, v in defaults.items() if k not in overridden}, in_file), own)
        if plugins := self.org.defaults.plugins + member.plugins:
            overrides["plugins"] = plugins
        if member.external:
            overrides["runtime"] = "external"
        if required := [need.any_of[0] for need in member.required_env if len(need.any_of) == 1]:
            overrides["env"] = {"required": [*_required_in(in_file), *required]}
        return overrides

    def _settings(self, given: Defaults, folder: Path | None, key: Key) -> dict[str, Any]:
        settings = given.model_dump(mode="json", include=set(ConfigFile.model_fields), exclude_unset=True)
        for name in _PROMPTS:
            # A file in the workspace's own folder is watched for edits; any other is read now.
            file = settings.get(f"{name}_file")
            if file and not (folder and (path := inside(folder, file)) and Files().is_file(path)):
                del settings[f"{name}_file"]
                settings[name] = settings.get(name) or self._text(file, folder, (*key, f"{name}_file"))
        return settings

    def _schedule(self, member: Member, n: int, folder: Path | None, key: Key) -> Schedule:
        schedule, key = member.schedules[n], (*key, "schedules", n)
        if any(earlier.name == schedule.name for earlier in member.schedules[:n]):
            self._mistake(f"Two schedules of {member.name} are named {schedule.name}.", *key)
        prompt = schedule.prompt or self._text(schedule.prompt_file, folder, (*key, "prompt_file"))
        return schedule.model_copy(update={"prompt": prompt})

    def _folder(self, member: Member, key: Key) -> Path | None:
        files = self.document.files
        with self.mistakes.noting():
            if member.files_dir:
                if files.is_dir(folder := self._path(member.files_dir, (*key, "files_dir"))):
                    return folder
                self._mistake(f"The folder {member.files_dir} does not exist.", *key, "files_dir")
            elif member.template:
                if self.root and files.is_dir(folder := self._path(member.template, (*key, "template"))):
                    return folder
                self.document.warn(f"There is no folder for the template {member.template}.", *key, "template")
        return None

    def _text(self, name: str, folder: Path | None, key: Key) -> str:
        with self.mistakes.noting():
            for base in (folder, None) if folder else (None,):
                if self.document.files.is_file(path := self._path(name, key, base)):
                    return self.document.files.text(path).strip()
            self._mistake(f"The prompt file {name} does not exist.", *key)
        return ""

    def _mistake(self, problem: str, *key: str | int) -> None:
        self.mistakes.add(self.document.error(problem, *key))

    def _path(self, name: str, key: Key, base: Path | None = None) -> Path:
        if self.root is None:
            raise self.document.error(f"{key[-1]} needs the template's folder; give it as dir.", *key)
        if not (path := inside(self.root, base / name if base else name)):
            raise self.document.error(f"{name} is outside the template's folder.", *key)
        return path


def _secrets_of(spec: AgentSpec) -> list[str]:
    """Name the secrets that an agent's settings ask for, and those of its model's provider."""
    names = [name for server in spec.mcp_servers.values() for name in server.required_env]
    names += spec.runtime_config.required_env
    provider = PROVIDERS.get(provider_of(spec.model))
    return [*names, *provider.key_names, provider.address_name] if provider else names


def _required_in(config: dict[str, Any]) -> list[str]:
    try:
        return ConfigFile(env=config.get("env", {})).env.required
    except ValidationError:
        return []  # reading the folder names that mistake, with its line


def _merge(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = [name for name in over if isinstance(over[name], dict) and isinstance(under.get(name), dict)]
    return under | over | {name: _merge(under[name], over[name]) for name in both}


def _without(values: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    both = [name for name in values if isinstance(values[name], dict) and isinstance(given.get(name), dict)]
    return {k: v for k, v in values.items() if k not in given} | {k: _without(values[k], given[k]) for k in both}
