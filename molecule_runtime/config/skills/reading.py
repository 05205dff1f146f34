"""Reads skills' folders: the instructions in SKILL.md, the source of their tools, and what else they hold."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from molecule_runtime.config.document import Document
from molecule_runtime.config.files import ConfigError, Files, inside
from molecule_runtime.config.skills.contents import contents
from molecule_runtime.config.skills.finding import find_skills, is_skill, skill_file
from molecule_runtime.config.skills.front_matter import split
from molecule_runtime.config.skills.scripts import read_scripts
from molecule_runtime.spec import Skill
from molecule_runtime.text import clean, preview

MOST_LOOKED_AT = 200  # of a skill's files, to learn whether it has a program


def suits(runtime: str, runtimes: list[str]) -> bool:
    return not runtimes or not {"*", runtime}.isdisjoint(name.replace("_", "-") for name in runtimes)


def read_skills(
    config: Document, root: Path, runtime: str, names: list[str] | None = None, *, only_ours: bool = False
) -> list[Skill]:
    """Read the skills of an agent's or a plugin's folder, or those of them that its key `skills` names.

    A framework's project has `only_ours`: what is in its `.claude/skills` is for whoever works on its code.
    """
    files = config.files
    if names is None:
        folders = find_skills(files, root, only_ours=only_ours)
    else:
        folders = [folder for n, name in enumerate(names) for folder in _named(config, root, name, n)]
    return _one_of_each(files, filter(None, (read_skill(files, f, runtime, at_top=f == root) for f in folders)))


def read_skill(files: Files, folder: Path, runtime: str, *, at_top: bool = False) -> Skill | None:
    """Read a skill's folder. Returns None if it is absent, cannot be read, or is meant for other runtimes.

    One that is `at_top` of the agent's folder goes by its own name, since deploying renames that folder.
    """
    if not (path := skill_file(files, folder)):
        files.warn(f"The skill {folder.name} is left out, because this file does not exist.", folder / "SKILL.md")
        return None
    try:
        front, instructions = split(files, path)
    except ConfigError as error:
        if read_scripts(files, folder / "scripts", "").importable:
            raise  # an agent must not lose its tools to a slip in an edit
        files.warn(f"The skill {folder.name} is left out. {error.problem}", path, error.line)
        return None
    if not suits(runtime, front.runtime):
        return None
    scripts = read_scripts(files, folder / "scripts", instructions)
    ours = {path, *scripts.of_tools}
    others = [clean(str(name)) for name in islice(contents(folder, files), MOST_LOOKED_AT) if folder / name not in ours]
    programs = [name for name in others if name.startswith("scripts/") and not name.endswith("/__init__.py")]
    key = (front.name.strip() or "skill") if at_top else clean(folder.name)
    return Skill(
        id=key,
        name=front.name.strip() or key,
        description=front.description.strip() or preview(instructions.partition("\n")[0].lstrip("# ")),
        instructions=instructions,
        tags=front.tags,
        examples=front.examples,
        scripts=scripts.importable,
        folder=clean(str(folder)) if others else "",
        program=min(programs, key=lambda name: name not in instructions, default=""),
        by_request=front.by_request,
    )


def _named(config: Document, root: Path, name: str, n: int) -> list[Path]:
    """Find what an entry of `skills` stands for: a skill's folder wherever it lies, or a group of them."""
    files, usual = config.files, inside(root, f"skills/{name}")
    if usual and is_skill(files, usual):
        return [usual]
    quiet = Files()  # what is wrong with the other skills is of no concern
    found = find_skills(quiet, root)
    files.fingerprint = quiet.fingerprint | files.fingerprint
    if matches := [folder for folder in found if folder != root and f"/{name}/" in f"/{folder.relative_to(root)}/"]:
        return matches
    if root in found and (top := read_skill(quiet, root, "*", at_top=True)) and top.id == name:
        return [root]
    if not usual:
        raise config.error(f"skills/{name} is outside the configuration folder.", "skills", n)
    return [usual]


def _one_of_each(files: Files, skills: Iterable[Skill]) -> list[Skill]:
    """Keep the first skill of each id. Installers link or copy one skill into several places, which is no mistake."""
    kept: dict[str, Skill] = {}
    for skill in skills:
        if kept.setdefault(skill.id, skill).instructions != skill.instructions:
            files.warn(f"Two skills are called {skill.id}. This one is left out: {preview(skill.description, 80)}")
    return list(kept.values())
