"""Reads `skills/<id>/`: the instructions in SKILL.md and the source of its tools."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator

from molecule_runtime.config.document import Document
from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.spec import Script, Skill
from molecule_runtime.text import clean, preview

_OPENING = re.compile(r"\s*---[ \t]*\n")
_CLOSING = re.compile(r"^[ \t]*(---|\.\.\.)[ \t]*$", re.MULTILINE)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_listed)]  # a lone name needs no brackets


class FrontMatter(BaseModel):
    ignored_keys: ClassVar = {"license", "compatibility", "allowed-tools", "metadata", "version", "author"}

    name: str = ""
    description: str = ""
    tags: Names = []
    examples: Names = []
    runtime: Names = ["*"]


def suits(runtime: str, runtimes: list[str]) -> bool:
    return not runtimes or not {"*", runtime}.isdisjoint(name.replace("_", "-") for name in runtimes)


def read_skill(files: Files, folder: Path, runtime: str) -> Skill | None:
    """Read a skill's folder. Returns None if it is absent, or meant for other runtimes."""
    path = folder / "SKILL.md"
    if not files.is_file(path):
        files.warn(f"The skill {folder.name} is left out, because this file does not exist.", path)
        return None
    front, instructions = _split(files, path)
    if not suits(runtime, front.runtime):
        return None
    return Skill(
        id=clean(folder.name),
        name=front.name or clean(folder.name),
        description=front.description.strip() or preview(instructions.partition("\n")[0].lstrip("# ")),
        instructions=instructions,
        tags=front.tags,
        examples=front.examples,
        scripts=[_read_script(files, script) for script in files.listing(folder / "scripts", ".py")],
    )


def _split(files: Files, path: Path) -> tuple[FrontMatter, str]:
    text = files.text(path)
    if not (opening := _OPENING.match(text)):
        return FrontMatter(), text.strip()
    if not (closing := _CLOSING.search(text, opening.end())):
        raise ConfigError("The front matter is not closed by a line of ---.", path, opening[0].count("\n"))
    document = Document(files)
    document.parse("\n" * opening[0].count("\n") + text[opening.end() : closing.start()], path)
    return document.validate(FrontMatter), text[closing.end() :].strip()


def _read_script(files: Files, path: Path) -> Script:
    source = files.text(path)
    try:
        compile(source, path, "exec", dont_inherit=True)
    except SyntaxError as error:
        raise ConfigError(f"{type(error).__name__}: {error.msg}.", path, error.lineno or 1) from None
    except (RecursionError, MemoryError):
        raise ConfigError("The code is nested too deeply.", path, 1) from None
    return Script(path=clean(str(path)), source=source)
