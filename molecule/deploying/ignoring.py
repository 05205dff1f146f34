"""Tells what git would ignore. Whoever walks a tree must not enter a folder that is ignored."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pathspec import GitIgnoreSpec

# Put after patterns and paths alike. pathspec lets a folder's pattern decide for all that is in it, but in git a
# folder that is taken back in still has its files judged one by one.
END = "\0"


class Rule(NamedTuple):
    """One line of a .gitignore."""

    folder: str
    pattern: GitIgnoreSpec
    ignores: bool
    only_folders: bool


def is_ignored(path: Path, is_folder: bool, rules: list[Rule]) -> bool:
    for rule in reversed(rules):
        if (is_folder or not rule.only_folders) and rule.pattern.match_file(str(path).removeprefix(rule.folder) + END):
            return rule.ignores
    return False


def rules_around(root: Path) -> list[Rule]:
    """Return the rules of the repository that holds the folder, unless they ignore all of it."""
    folders = [root, *root.parents]
    if not (top := next((folder for folder in folders if (folder / ".git").exists()), None)):
        return []
    rules = list(rules_in(top, ".git/info/exclude"))
    for folder in reversed(folders[: folders.index(top)]):
        rules += rules_in(folder.parent)
        if is_ignored(folder, True, rules):
            return []
    return rules


def rules_in(folder: Path, name: str = ".gitignore") -> Iterator[Rule]:
    text = path.read_text("utf-8-sig", "surrogateescape") if (path := folder / name).is_file() else ""
    for written in text.split("\n"):
        line = re.sub(r"(?<!\\) +$", "", written)
        if (glob := line.removeprefix("!").removesuffix("/")) and not line.startswith("#"):
            glob = re.sub(r"(^|/)\*\*$", r"\1**/*", re.sub(r"^[!#]", r"\\\g<0>", glob))
            with suppress(ValueError, re.error):  # git lets a line that it cannot read match nothing
                pattern = GitIgnoreSpec.from_lines([glob + END])
                yield Rule(f"{folder}/", pattern, not line.startswith("!"), line.endswith("/"))
