"""Reads JSON as people write it by hand: with comments and trailing commas."""

import re
from pathlib import Path
from typing import Any

import json5

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.text import clean


def read_json(files: Files, path: Path) -> dict[str, Any]:
    """Return the object in a file. A key that is given twice is refused, since readers differ on which counts."""

    def unique(pairs: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise ConfigError(f"The key {key} is given twice.", path)
            found[key] = value
        return found

    if not (text := files.text(path)).strip():
        raise ConfigError("The file is empty.", path)
    try:
        data = json5.loads(text, object_pairs_hook=unique)
    except ValueError as error:
        line, problem = found.groups() if (found := re.match(r"<string>:(\d+) (.*)", str(error))) else (0, error)
        raise ConfigError(f"This is not valid JSON: {problem}.", path, int(line)) from None
    except RecursionError:
        raise ConfigError("Values are nested too deeply.", path) from None
    if not isinstance(data, dict):
        raise ConfigError('Expected an object, of the form {"key": value}.', path, 1)
    return clean(data)
