"""Puts config.yaml, the API's fields, prompt files, skills and plugins together."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from pydantic import BaseModel, field_validator

from molecule_runtime.config.bare_models import complete_models
from molecule_runtime.config.document import Document
from molecule_runtime.config.files import ConfigError, Files, inside
from molecule_runtime.config.mistakes import Mistakes
from molecule_runtime.config.plugins import Plugin, combine, find_plugin, read_plugin
from molecule_runtime.config.projects import Project, read_project
from molecule_runtime.config.requirements import read_requirements
from molecule_runtime.config.skills import Names, is_skill, read_skills, warn_of_programs
from molecule_runtime.spec import AgentSpec, PaletteEntry, Phase, Settings, Skill

CONFIG_FILES = ("config.yaml", "config.yml")
DEFAULT_PROMPT_FILE = "system-prompt.md"


class Loaded(NamedTuple):
    spec: AgentSpec
    warnings: list[str]


class Env(BaseModel):
    ignored_keys: ClassVar = {"optional"}

    required: Names = []


class ConfigFile(Settings):
    ignored_keys: ClassVar = {"tier", "template", "template_schema_version", "models", "providers"}

    prompt_files: Names = []
    shared_context: Names = []
    initial_prompt_file: str = ""
    idle_prompt_file: str = ""
    skills: Names | None = None  # None: all that are in the folder
    plugins: Names = []
    env: Env = Env()

    @field_validator("phases")
    @classmethod
    def _named_once(cls, phases: list[Phase]) -> list[Phase]:
        if len({phase.name for phase in phases}) < len(phases):
            raise ValueError("each phase needs a name of its own")
        return phases


def load_spec(
    config_path: str | Path = "", overrides: Mapping[str, Any] | None = None, files: Files | None = None
) -> Loaded:
    """Read a configuration folder into a spec.

    `overrides` takes the keys of config.yaml and wins over it; its `plugins` add to those of the file. Pass `files` to
    ask later whether anything has changed, also after a `ConfigError`.
    """
    files = files or Files()
    with Mistakes() as mistakes:
        return Loaded(_Folder(config_path, files, mistakes).read(dict(overrides or {})), files.warnings)


def read_config(files: Files, folder: Path, mistakes: Mistakes | None = None) -> Document:
    """Read a folder's config.yaml. The document is empty if there is none."""
    if not files.is_dir(folder):
        raise ConfigError("There is no such configuration folder.", folder)
    document = Document(files, mistakes=mistakes)
    if path := next(filter(files.is_file, (folder / name for name in CONFIG_FILES)), None):
        document.parse(files.text(path), path)
        if not document.data:
            files.warn("The file is empty.", path)
        elif project := _owner(files, folder, document.data):
            advice = f"If it is meant for the platform, add `runtime: {project.runtime}`."
            files.warn(f"This file has keys that are not ours, so it is left to the project. {advice}", path)
            return Document(files, mistakes=mistakes)
        document.drop_zeros("idle_interval_seconds")
    return document


def is_configured(files: Files, folder: Path) -> bool:
    """Tell whether a folder holds any of our own files."""
    return any(files.is_file(folder / name) for name in CONFIG_FILES) or _has_prompt_or_skills(files, folder)


def _has_prompt_or_skills(files: Files, folder: Path) -> bool:
    return files.is_file(folder / DEFAULT_PROMPT_FILE) or files.is_dir(folder / "skills") or is_skill(files, folder)


def find_project(files: Files, folder: Path, config: Document) -> Project | None:
    """Return the project that a folder is, unless its configuration says what is to run."""
    if any(_runtime_config(config).get(key) for key in ("entrypoint", "adapter_module")):
        return None
    config_file, _ = config.place()
    configured = bool(config_file) or _has_prompt_or_skills(files, folder)
    return read_project(folder, files, str(config.data.get("runtime", "")), configured=configured)


def _owner(files: Files, folder: Path, config: dict[str, Any]) -> Project | None:
    """Return the folder's project, if its config.yaml is a file of that project which only shares our name."""
    ours = config.keys() & {*ConfigFile.model_fields, *ConfigFile.ignored_keys}
    if ours & {"runtime", "runtime_config"} or (len(ours) == len(config) and isinstance(config.get("model", ""), str)):
        return None
    return read_project(folder, files, configured=bool(ours))


def _runtime_config(config: Document) -> dict[str, Any]:
    return given if isinstance(given := config.data.get("runtime_config"), dict) else {}


class _Folder:
    def __init__(self, config_path: str | Path, files: Files, mistakes: Mistakes) -> None:
        self.root = Path(config_path).absolute() if config_path else None
        self.files = files
        self.document = read_config(files, self.root, mistakes) if self.root else Document(files, mistakes=mistakes)
        self.missing_prompts: list[str] = []

    def read(self, overrides: dict[str, Any]) -> AgentSpec:
        added = Document(self.files)
        added.overlay({"plugins": overrides.pop("plugins", None)})
        self.document.overlay(overrides)
        project = self._underlay_project()
        config = self.document.validate(ConfigFile)
        plugins = self._plugins(config, added.validate(ConfigFile).plugins)
        skills = {skill.id: skill for skill in self._skills(config, project)}
        for skill in (skill for plugin in plugins for skill in plugin.skills):
            skills.setdefault(skill.id, skill)

        spec = AgentSpec(**config.model_dump(include=set(Settings.model_fields)))
        spec.config_path, spec.project = str(self.root or ""), project is not None
        if project and project.env_file:
            spec.env_file = os.path.relpath(project.env_file, self.root)
        spec.model = config.model or str(getattr(config.runtime_config, "model", ""))
        spec.runtime_config.required_env = list(dict.fromkeys(config.runtime_config.required_env + config.env.required))
        prompts = [self._system_prompt(config), *(prompt for plugin in plugins for prompt in plugin.prompts)]
        spec.system_prompt = "\n\n".join(filter(None, prompts))
        spec.initial_prompt = config.initial_prompt or self._prompt(config.initial_prompt_file, "initial_prompt_file")
        spec.idle_prompt = config.idle_prompt or self._prompt(config.idle_prompt_file, "idle_prompt_file")
        spec.skills, spec.plugins = list(skills.values()), [plugin.name for plugin in plugins]
        spec.palette = list(self._palette(config, skills))
        spec.shared_files = self._shared_files(config)
        spec.missing_prompts = self.missing_prompts
        if self.root and config.runtime_config.own_packages:
            spec.requirements = read_requirements(self.root, self.files).digest
        complete_models(spec)
        warn_of_programs(self.files, spec)
        return spec

    def _underlay_project(self) -> Project | None:
        """Let the folder's project, if it is one, give what neither config.yaml nor the API does."""
        if not (project := self.root and find_project(self.files, self.root, self.document)):
            return None
        graph = self.document.data.get("graph")
        if not graph and len(project.agents) == 1:
            [graph] = project.agents
        if str(graph) not in project.agents:
            problem = f"has no graph {graph}" if graph else "has several graphs, so the key graph must name one"
            names = ", ".join(project.agents)
            raise self.document.error(f"The project {problem}; it has {names}.", "graph")
        for name, warning in project.overridden.items():
            if self.document.has(*name.split(".")):
                self.document.warn(warning, *name.split("."))
        self.document.underlay({"runtime": project.runtime, **project.agents[str(graph)]})
        return project

    def _path(self, name: str, *key: str | int) -> Path:
        if self.root is None:
            raise self.document.error(f"{key[0]} needs a config_path.", *key)
        if not (path := inside(self.root, name)):
            raise self.document.error(f"{name} is outside the configuration folder.", *key)
        return path

    def _prompt(self, name: str, *key: str | int) -> str:
        if not name:
            return ""
        if self.files.is_file(path := self._path(name, *key)):
            return self.files.text(path).strip()
        self.missing_prompts.append(str(self.document.error(f"The prompt file {name} does not exist.", *key)))
        return ""

    def _system_prompt(self, config: ConfigFile) -> str:
        if config.system_prompt:
            return config.system_prompt
        if not config.prompt_files and self.root and self.files.is_file(self.root / DEFAULT_PROMPT_FILE):
            return self._prompt(DEFAULT_PROMPT_FILE, "prompt_files")
        return "\n\n".join(self._prompt(name, "prompt_files", n) for n, name in enumerate(config.prompt_files)).strip()

    def _shared_files(self, config: ConfigFile) -> dict[str, str]:
        found = {}
        for n, name in enumerate(config.shared_context):
            if self.files.is_file(path := self._path(name, "shared_context", n)):
                found[name] = self.files.text(path)
            else:
                self.document.warn(f"The shared file {name} does not exist.", "shared_context", n)
        return found

    def _skills(self, config: ConfigFile, project: Project | None) -> list[Skill]:
        if self.root is None:
            if config.skills:
                raise self.document.error("skills needs a config_path.", "skills")
            return []
        has_code = bool(project or config.runtime_config.entrypoint)
        return read_skills(self.document, self.root, config.runtime, config.skills, only_ours=has_code)

    def _palette(self, config: ConfigFile, skills: Mapping[str, Skill]) -> Iterator[PaletteEntry]:
        for n, entry in enumerate(config.palette):
            if entry.agent or entry.skill in skills:
                yield entry
            else:
                self.document.warn(f"The palette names {entry.skill}, which is not one of the skills.", "palette", n)

    def _plugins(self, config: ConfigFile, added: list[str]) -> list[Plugin]:
        plugins = []
        for name in combine((own.name for own in self._subfolders("plugins")), config.plugins, added):
            if not (folder := find_plugin(self.files, name, str(self.root or ""))):
                self.document.warn(f"The plugin {name} is neither in plugins/ nor in PLUGINS_DIR.", "plugins")
            elif plugin := read_plugin(self.files, folder, config.runtime):
                plugins.append(plugin)
        return plugins

    def _subfolders(self, name: str) -> list[Path]:
        return self.files.subfolders(self.root / name) if self.root else []
