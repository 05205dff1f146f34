"""Reads a `.env` file."""

import io
import re
from pathlib import Path

from dotenv.parser import parse_stream

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.mistakes import Mistakes
from molecule_runtime.spec import VARIABLE, VARIABLE_NAME

_FALSE_SPACES = re.compile(r"^[\xa0\u200b\ufeff\u3000]+", re.MULTILINE)


def read_env(path: Path) -> dict[str, str]:
    """Return the variables that have a value. `${NAME}` stands for an earlier line's, never for this machine's."""
    values: dict[str, str] = {}
    with Mistakes() as mistakes:
        for binding in parse_stream(io.StringIO(_FALSE_SPACES.sub("", Files().text(path)))):
            written = binding.original.string
            line = binding.original.line + written.count("\n", 0, len(written) - len(written.lstrip()))
            # The line itself is not shown, since it may hold a secret.
            if binding.error or (binding.key and not re.fullmatch(VARIABLE_NAME, binding.key)):
                mistakes.add(ConfigError("Expected NAME=value, with any quotes closed.", path, line))
            elif binding.key and (value := binding.value) is not None:
                if value.startswith(("\u201c", "\u201d", "\u2018", "\u2019")):
                    mistakes.add(ConfigError(f"{binding.key} is in curly quotes; use plain ones.", path, line))
                values[binding.key] = VARIABLE.sub(lambda found: _fill(found, values), value)
    # A blank that was copied from .env.example must not hide the global secret of that name.
    return {name: value for name, value in values.items() if value}


def _fill(found: re.Match[str], values: dict[str, str]) -> str:
    name, default = found.groups()
    return values.get(name, found[0]) if default is None else values.get(name) or default
