"""Reads the YAML and JSON in which a CrewAI project defines its agents, tasks, crews and flows."""

from pathlib import Path
from typing import Any

import yaml

from molecule_runtime.config.document import Document
from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.json_files import read_json

YAML = (".yaml", ".yml")
JSON = (".json", ".jsonc")


def read(files: Files, path: Path) -> dict[str, Any]:
    """Return what CrewAI makes of a file, however it was saved. What it lets pass, such as a double key, warns."""
    if path.suffix.lower() in JSON:
        return read_json(files, path)
    text, mistake = files.text(path), None
    try:
        Document(files).parse(text, path)
    except ConfigError as error:
        mistake = error
    try:
        data = yaml.safe_load(text) or {}
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise mistake or ConfigError(f"This is not valid YAML: {error}", path) from None
    if not isinstance(data, dict):
        raise mistake or ConfigError("Expected lines of the form `key: value`.", path, 1)
    if mistake:
        files.warnings.append(str(mistake))
    return data
