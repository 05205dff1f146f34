"""The form of langgraph.json, from which both a project's graphs and its packages are read."""

import re
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.json_files import read_json

NAME = "langgraph.json"
PATH = re.compile(r"\.|src$|[\w-]+[/\\]|[\w.-]+\.(txt|toml)$")  # people leave out the ./ that LangGraph asks for
FORMS = {
    "graphs": 'names with their paths, as in {"agent": "./graph.py:graph"}',
    "dependencies": 'a list of folders and packages, as in ["."]',
    "env": "the path of a file, or names with their values",
}


class Graph(BaseModel):
    path: str
    description: str | None = None


class Index(BaseModel):
    embed: str
    fields: list[str] | None = None


class Ttl(BaseModel, allow_inf_nan=False):
    default_ttl: float | None = Field(default=None, gt=0)  # in minutes
    refresh_on_read: bool = True


class Store(BaseModel):
    index: Index | None = None
    ttl: Ttl | None = None


class Manifest(BaseModel, extra="allow", coerce_numbers_to_str=True):
    graphs: dict[str, str | Graph] = Field(min_length=1)
    dependencies: list[str] = []
    env: str | dict[str, str | bool] | None = None
    store: Store | None = None
    python_version: str | None = None

    @property
    def folders(self) -> list[str]:
        """The dependencies that are paths."""
        return [name.replace("\\", "/") for name in self.dependencies if PATH.match(name)]

    @property
    def packages(self) -> list[str]:
        return [name for name in self.dependencies if name.strip() and not PATH.match(name)]


def read_manifest(folder: Path, files: Files) -> Manifest | None:
    if not files.is_file(path := folder / NAME):
        return None
    try:
        return Manifest.model_validate(read_json(files, path))
    except ValidationError as error:
        problems = (
            f"{key} must be {FORMS[key]}."
            if (key := str(each["loc"][0])) in FORMS
            else f"{'.'.join(map(str, each['loc']))}: {each['msg']}."
            for each in error.errors()
        )
        raise ConfigError(" ".join(dict.fromkeys(problems)), path) from None
