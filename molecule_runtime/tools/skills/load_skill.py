"""The tool `load_skill`, which gives the model a skill's instructions or one of its files."""

import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from molecule_runtime.config.skills.contents import belongs, contents
from molecule_runtime.config.skills.finding import SKILL_FILES
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.tool import Tool, current_call
from molecule_runtime.spec import AgentSpec, Skill
from molecule_runtime.text import preview
from molecule_runtime.tools.about_run import as_text, page_of
from molecule_runtime.tools.skills.copies import copy_files, place_of
from molecule_runtime.tools.skills.prompt import section
from molecule_runtime.tools.threads import on_own_thread

NAME = "load_skill"
LARGEST_FILE = 32 << 20
MOST_LISTED = 100
PARAMETERS: dict[str, Any] = {  # written out, so that no runner pays to build the schema
    "type": "object",
    "properties": {
        "name": {"type": "string", "description": "The skill's name."},
        "file": {"type": "string", "description": "A path in the skill. Leave it out to get the instructions."},
        "offset": {"type": "integer", "minimum": 0, "description": "The characters to skip, for a long text."},
    },
    "required": ["name"],
}


def load_skill_tool(spec: AgentSpec, skills: Sequence[Skill]) -> Tool:
    """Make the tool for these skills of an agent."""

    def load(arguments: dict[str, Any]) -> str:
        if unknown := arguments.keys() - PARAMETERS["properties"]:
            raise Failure(f"There is no argument {' or '.join(sorted(unknown))}; they are name, file and offset.")
        skill, offset = _find(skills, str(arguments.get("name") or "")), str(arguments.get("offset") or 0)
        if not offset.isdecimal():
            raise Failure("offset must be a whole number of characters, 0 or more.")
        return page_of(_copy(spec, skill) + _text(spec, skill, str(arguments.get("file") or "")), int(offset))

    return Tool(
        name=NAME,
        description="Get the instructions of one of your skills and a list of its files, or read one of those files.",
        parameters=PARAMETERS,
        invoke=lambda arguments: on_own_thread(lambda: load(arguments)),
        idempotent=True,
    )


def _find(skills: Sequence[Skill], name: str) -> Skill:
    """Find a skill by its id or its name. Skills also speak of each other as `/name`, `$name` and `plugin:name`."""
    for wanted in (name, name.rpartition(":")[2].strip(" /$")):
        named = [s for s in skills if s.id == wanted]
        if named := named or [s for s in skills if wanted.casefold() in (s.id.casefold(), s.name.casefold())]:
            return named[0]
    raise Failure(f"There is no skill {name!r}. The skills are {preview(', '.join(s.id for s in skills), 2000)}.")


def _copy(spec: AgentSpec, skill: Skill) -> str:
    """Put its files in the workdir, if they belong there, and say what went wrong or return ""."""
    try:
        if place_of(spec, skill):  # an agent that runs no programs may have no workdir
            copy_files(spec, skill, current_call().workdir)
    except OSError as error:
        return f"[Not all of this skill's files could be put in your working folder: {error}]\n\n"
    return ""


def _text(spec: AgentSpec, skill: Skill, file: str) -> str:
    place, folder = place_of(spec, skill), Path(skill.folder)
    name = Path(os.path.normpath(file.strip().replace("\\", "/").replace("\0", "")))
    name = name.relative_to(place) if place and name.is_relative_to(place) else name
    name = Path(re.sub(r"(?<=\.md)#[\w-]*$", "", str(name)))  # a link to one of its headings
    if str(name) in (".", *SKILL_FILES):
        return "\n\n".join(filter(None, [section(spec, skill), _listing(skill)]))
    if not skill.folder:
        raise Failure(f"The skill {skill.id} has no file {file}; it has only its instructions.")
    if not os.access(folder, os.F_OK):
        raise Failure(f"The folder of the skill {skill.id} is not on this worker: {folder}")
    if not belongs(folder, name):
        raise Failure(f"{file} is outside the skill {skill.id}, or is private. Name the skill that has the file.")
    if (path := folder / name).is_dir():
        return _listing(skill, name) or "[The folder is empty.]"
    if not path.is_file():
        raise Failure(f"The skill {skill.id} has no file {file}. {_listing(skill)}")
    advice = f"; a program can open it as {place / name}" if place else ""
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise Failure(f"{file} is too large to read here ({size} bytes){advice}.")
    return as_text(path.read_bytes(), file, advice) or "[The file is empty.]"


def _listing(skill: Skill, under: Path = Path()) -> str:
    found = contents(Path(skill.folder)) if skill.folder else ()
    names = list(islice((n for n in found if n.is_relative_to(under) and str(n) not in SKILL_FILES), MOST_LISTED + 1))
    more = ["[There are more; give a folder as the file.]"] * (len(names) > MOST_LISTED)
    return "\n".join(["Its files:", *sorted(f"- {name}" for name in names[:MOST_LISTED]), *more]) if names else ""
