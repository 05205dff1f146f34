"""What a reader makes of a framework's own files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class Project:
    """A folder as a framework's own tool made it."""

    runtime: str
    agents: dict[str, dict[str, Any]]  # by name: the keys of config.yaml that its files stand for
    env_file: Path | None = None  # where it keeps its secrets, if not in `.env`
    env: dict[str, str] = field(default_factory=dict)  # the variables that its files set
    overridden: dict[str, str] = field(default_factory=dict)  # by dotted key of config.yaml: the warning if it is set
