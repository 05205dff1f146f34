"""Reads a CrewAI project: one that `crewai create` wrote, in any version, or a plain script."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from molecule_runtime.config.files import ConfigError, Files, inside
from molecule_runtime.config.projects.crewai import definitions, sources
from molecule_runtime.config.projects.crewai.sources import Source
from molecule_runtime.config.projects.project import Project

SCRIPTS = ("run_crew", "kickoff", "run_flow")  # those of pyproject.toml that `crewai run` starts
DEFINITIONS = ("crew.jsonc", "crew.json")
AGENT_DEFINITIONS = ("agent.json", "agent.yaml", "agent.yml")
_NAMED_CONFIG = re.compile(r"""^\s*(agents|tasks)_config\b[^=\n]*=\s*["']([^"'\n]+)["']""", re.MULTILINE)
_OWN_MODEL = re.compile(r"""^[^#\n]*?\b(?:manager_)?llm(?:\s*=|': )\s*(?!None)""", re.MULTILINE)
_OWN_LIMIT = re.compile(r"^[^#\n]*?\bmax_iter\b", re.MULTILINE)
_NO_EFFECT = {
    "system_prompt": "its agents have their own role, goal and backstory",
    "prompt_files": "its agents have their own role, goal and backstory",
    "mcp_servers": "its agents have only their own tools",
    "sandbox": "its agents have only their own tools",
    "palette": "its agents have only their own tools",
}


def read(folder: Path, files: Files, *, guess: bool = True) -> Project | None:
    """Return the project in a folder. Unless it may `guess`, only one that its pyproject.toml declares."""
    manifest = _manifest(files, folder / "pyproject.toml")
    declared = _table(manifest, "tool", "crewai")
    if declared.get("type") == "tool" or not (guess or declared or _scripts(manifest)):
        return None
    code = sources.read_all(files, folder)
    config: dict[str, Any]
    if definition := _definition(files, folder, declared):
        config = {"entrypoint": definition.relative_to(folder).as_posix() + ":agent" * (definition.suffix == ".py")}
    elif not (declared or sources.uses_crewai(code)) or not (config := _start(folder, manifest, code)):
        if declared:
            raise ConfigError("The project has no crew, flow or agent to start from.", folder / "pyproject.toml")
        return None
    data = dict(_definitions(files, definition, code))
    about = _table(manifest, "project") or _table(manifest, "tool", "poetry")
    settings = {"description": str(about.get("description", "")), "runtime_config": config}
    texts = {source.path: source.text for source in code} | {path: repr(each) for path, each in data.items()}
    return Project("crewai", {folder.name: settings}, overridden=_overridden(folder, texts))


def _manifest(files: Files, path: Path) -> dict[str, Any]:
    """Read pyproject.toml, if it speaks of CrewAI."""
    if not (files.is_file(path) and b"crewai" in files.content(path).replace(b"\0", b"").lower()):
        return {}
    try:
        return tomllib.loads(files.text(path))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"This is not TOML: {error}.", path) from None


def _table(document: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def _scripts(manifest: dict[str, Any]) -> list[str]:
    """List the start functions that a manifest names, the likeliest first."""
    scripts = _table(manifest, "project", "scripts") or _table(manifest, "tool", "poetry", "scripts")
    others = [target for target in map(str, scripts.values()) if target.partition(":")[2] in ("run", "kickoff")]
    return [*(str(scripts[name]) for name in SCRIPTS if name in scripts), *others]


def _definition(files: Files, folder: Path, declared: dict[str, Any]) -> Path | None:
    if name := declared.get("definition"):
        if not ((path := inside(folder, str(name))) and files.is_file(path)):
            raise ConfigError(f"The definition {name} is not a file in the project.", folder / "pyproject.toml")
        return path
    names = AGENT_DEFINITIONS if declared.get("type") == "agent" else DEFINITIONS
    return next(filter(files.is_file, (folder / name for name in names)), None)


def _start(folder: Path, manifest: dict[str, Any], code: list[Source]) -> dict[str, Any]:
    """Return the `runtime_config` that starts the project's Python, or nothing if none is found."""
    by_path = {source.path: source for source in code}
    named = [
        (by_path[path], function)
        for module, _, function in (target.partition(":") for target in _scripts(manifest))
        for root in (folder / "src", folder)
        if (path := root / f"{module.replace('.', '/')}.py") in by_path
    ]
    if not (found := named[:1] or sources.starts(code)):
        return {}
    names = [f"{source.path.relative_to(folder).as_posix()}:{name}".removesuffix(":") for source, name in found]
    if len(names) > 1:
        problem = f"The project could start from {' or '.join(names[:10])}."
        raise ConfigError(
            f"{problem} Name one as runtime_config.entrypoint in a config.yaml, with runtime: crewai.", folder
        )
    (source, _), parent = found[0], found[0][0].path.parent.relative_to(folder)
    source.parse()
    beside = [parent.as_posix()] if parent.parts and sources.imports_a_neighbour(source) else []
    return {"entrypoint": names[0], "python_path": beside}


def _definitions(files: Files, definition: Path | None, code: list[Source]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Read every file that CrewAI will, so that a broken one is reported now."""
    paths = []
    if definition and definition.suffix != ".py":
        yield definition, (data := definitions.read(files, definition))
        listed = data["agents"] if isinstance(data.get("agents"), list) else []
        paths += [_agent_file(files, definition, str(name)) for name in listed]
    for source in (source for source in code if "@CrewBase" in source.text):
        named = {"agents": "config/agents.yaml", "tasks": "config/tasks.yaml"} | dict(
            _NAMED_CONFIG.findall(source.text)
        )
        paths += filter(files.is_file, (source.path.parent / name for name in named.values()))
    yield from ((path, definitions.read(files, path)) for path in dict.fromkeys(paths))


def _agent_file(files: Files, crew: Path, name: str) -> Path:
    paths = (crew.parent / "agents" / f"{name}{suffix}" for suffix in (".jsonc", ".json"))
    if not (path := next(filter(files.is_file, paths), None)):
        raise ConfigError(f"The agent {name} has no file agents/{name}.jsonc.", crew)
    return path


def _overridden(folder: Path, texts: dict[Path, str]) -> dict[str, str]:
    def where(pattern: re.Pattern[str]) -> str:
        return ", ".join([str(path.relative_to(folder)) for path, text in texts.items() if pattern.search(text)][:5])

    warnings = {key: f"{key} has no effect on a CrewAI project: {why}." for key, why in _NO_EFFECT.items()}
    if places := where(_OWN_MODEL):
        warnings["model"] = f"The project names its own model in {places}; `model` is only for agents that name none."
    if places := where(_OWN_LIMIT):
        limit = (
            f"The project sets max_iter in {places}, which stops an agent; max_steps only limits all calls together."
        )
        warnings["runtime_config.max_steps"] = limit
    return warnings
