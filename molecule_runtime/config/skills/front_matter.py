"""Reads the front matter of a SKILL.md. Other tools take much that is not YAML, so no mistake in it is fatal."""

import re
import textwrap
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator

from molecule_runtime.config.document import Document
from molecule_runtime.config.files import ConfigError, Files

_OPENING = re.compile(r"\s*---[ \t]*\n")
_CLOSINGS = [re.compile(rf"^{indent}(---|\.\.\.)[ \t]*$", re.MULTILINE) for indent in ("", r"[ \t]+")]
_ENTRY = re.compile(r"^([\w-]+)[ \t]*:(.*(?:\n(?![\w-]+[ \t]*:|#).*)*)", re.MULTILINE)  # a key, and all up to the next
BY_REQUEST = "disable-model-invocation"


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_listed)]  # a lone name needs no brackets


class FrontMatter(BaseModel, extra="allow"):  # every tool adds keys of its own
    name: str = ""
    description: str = ""
    tags: Names = []
    examples: Names = []
    runtime: Names = ["*"]

    @property
    def by_request(self) -> bool:
        return str((self.model_extra or {}).get(BY_REQUEST)).lower() == "true"


def split(files: Files, path: Path) -> tuple[FrontMatter, str]:
    """Return the front matter of a file, and the instructions that follow it."""
    text = files.text(path)
    if not (opening := _OPENING.match(text)):
        return FrontMatter(), text.strip()
    before = "\n" * opening[0].count("\n")
    if not (closing := next(filter(None, (each.search(text, opening.end()) for each in _CLOSINGS)), None)):
        files.warn("The front matter is not closed by a line of ---.", path, len(before))
        return _key_by_key(files, before + text[opening.end() :].partition("\n\n")[0], path), text.strip()
    written = before + text[opening.end() : closing.start()]
    try:
        front = _parse(files, written, path)
    except ConfigError:
        front = _key_by_key(files, textwrap.dedent(written), path)
    return front, text[closing.end() :].strip()


def _parse(files: Files, written: str, path: Path) -> FrontMatter:
    document = Document(files)
    document.parse(written, path)
    return document.validate(FrontMatter)


def _key_by_key(files: Files, written: str, path: Path) -> FrontMatter:
    """Read each key by itself. A name or a description that is not YAML is the text as it stands."""
    values: dict[str, Any] = {}
    for entry in _ENTRY.finditer(written):
        if (key := entry[1]) not in (*FrontMatter.model_fields, BY_REQUEST):
            continue
        try:
            values |= _parse(files, entry[0], path).model_dump(exclude_unset=True)
        except ConfigError as error:
            if key in ("name", "description"):
                text = re.sub(r"^[|>][+-]? ", "", " ".join(entry[2].split()))
                values[key] = re.sub(r"""^(["'])(.*)\1$""", r"\2", text)
            else:
                line = written.count("\n", 0, entry.start()) + 1
                files.warn(f"The key {key} has no effect. {error.problem}", path, line)
    return FrontMatter(**values)
