"""Finds the folders of skills, in the places where people and their tools put them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from molecule_runtime.config.files import ConfigError, Files

SKILL_FILES = ("SKILL.md", "skill.md", "Skill.md", "SKILL.MD")
OF_CODING_AGENTS = (".agents", ".claude", ".codex", ".cursor", ".gemini", ".github", ".opencode")
HIDDEN_GROUPS = (".curated", ".experimental", ".system")  # as OpenAI's catalogue has them
DEEPEST = 4


def skill_file(files: Files, folder: Path) -> Path | None:
    return next(filter(files.is_file, (folder / name for name in SKILL_FILES)), None)


def is_skill(files: Files, folder: Path) -> bool:
    return skill_file(files, folder) is not None


def find_skills(files: Files, root: Path, *, only_ours: bool = False) -> list[Path]:
    """List the folders of an agent's skills. With `only_ours`, just those in `skills/`."""
    found = _in_home(files, root / "skills")
    if only_ours:
        return found
    for name in OF_CODING_AGENTS:
        found += _in_home(files, root / name / "skills")
    if is_skill(files, root):
        return [root, *found]
    with suppress(ConfigError):
        if not found and any(is_skill(files, folder) for folder in _subfolders(files, root)):
            return list(_below(files, root, DEEPEST))  # the folder is itself a collection of skills
    return found


def _in_home(files: Files, home: Path) -> list[Path]:
    found = []
    for folder in _subfolders(files, home):
        if not (skills := list(_at_or_below(files, folder, DEEPEST))):
            files.warn(f"The skill {folder.name} is left out, because this file does not exist.", folder / "SKILL.md")
        found += skills
    for link in (path for path in files.listing(home) if path.is_symlink() and not files.is_dir(path)):
        if not link.exists():
            files.warn(f"The skill {link.name} is left out, because this link leads nowhere.", link)
    return found


def _at_or_below(files: Files, folder: Path, depth: int) -> Iterator[Path]:
    try:
        yield from [folder] if is_skill(files, folder) else _below(files, folder, depth - 1)
    except ConfigError as error:
        files.warn(error.problem, error.file)


def _below(files: Files, group: Path, depth: int) -> Iterator[Path]:
    for folder in _subfolders(files, group) if depth else ():
        yield from _at_or_below(files, folder, depth)


def _subfolders(files: Files, folder: Path) -> list[Path]:
    if not files.is_dir(folder):
        return []
    shown = [path for path in files.subfolders(folder) if path.name != "node_modules"]
    return [*shown, *(path for name in HIDDEN_GROUPS if (path := folder / name).is_dir())]  # the listing is watched
