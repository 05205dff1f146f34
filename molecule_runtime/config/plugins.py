"""Reads plugins: folders that add rules, prompt fragments and skills to an agent."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar, NamedTuple

from pydantic import BaseModel

from molecule_runtime.config.document import Document
from molecule_runtime.config.files import Files, inside
from molecule_runtime.config.skills import Names, read_skills, suits
from molecule_runtime.spec import Skill

NAME = re.compile(r"\w[\w.-]{0,99}", re.ASCII)
_NOT_FRAGMENTS = {"readme", "changelog", "license", "contributing"}


class Manifest(BaseModel):
    ignored_keys: ClassVar = {"name", "author", "tags", "skills", "sha256"}

    version: str = ""
    description: str = ""
    rules: Names = []
    prompt_fragments: Names = []
    runtimes: Names = []


class Plugin(NamedTuple):
    name: str
    prompts: list[str]
    skills: list[Skill]


def combine(*lists: Iterable[str]) -> list[str]:
    """Join lists of plugins, in order. `!name` or `-name` takes one away again."""
    names: dict[str, None] = {}
    for entry in (entry for entries in lists for entry in entries):
        if entry.startswith(("!", "-")):
            names.pop(entry[1:], None)
        else:
            names[entry] = None
    return list(names)


def find_plugin(files: Files, name: str, config_path: str = "") -> Path | None:
    """Find a plugin's folder. A workspace's own plugin hides a shared one of the same name."""
    homes = [config_path and Path(config_path, "plugins"), os.environ.get("PLUGINS_DIR")]
    folders = (Path(home, name).absolute() for home in homes if home and NAME.fullmatch(name))
    return next(filter(files.is_dir, folders), None)


def read_plugin(files: Files, folder: Path, runtime: str) -> Plugin | None:
    """Read a plugin's folder. Returns None if it is meant for other runtimes."""
    document = Document(files)
    if files.is_file(path := folder / "plugin.yaml"):
        document.parse(files.text(path), path)
    manifest = document.validate(Manifest)
    if not suits(runtime, manifest.runtimes):
        document.warn(f"The plugin {folder.name} is left out, because it is not for {runtime}.", "runtimes")
        return None

    def named(key: str, names: list[str]) -> list[Path]:
        if outside := [name for name in names if not inside(folder, name)]:
            raise document.error(f"{outside[0]} is outside the plugin's folder.", key)
        return [folder / name for name in names]

    rules = [*files.listing(folder / "rules", ".md"), *filter(files.is_file, named("rules", manifest.rules))]
    fragments = named("prompt_fragments", manifest.prompt_fragments) or [
        path for path in files.listing(folder, ".md") if path.stem.lower() not in _NOT_FRAGMENTS
    ]
    prompts = [files.text(path).strip() for path in dict.fromkeys([*rules, *fragments])]
    return Plugin(folder.name, prompts, read_skills(document, folder, runtime, only_ours=True))
