"""Lets a project behave as `pip install -e .` would have left it, without building it after each edit."""

import importlib.util
import re
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from importlib.metadata import Distribution, DistributionFinder
from pathlib import Path
from typing import Any

from molecule_runtime.spec import AgentSpec


def pretend(spec: AgentSpec) -> None:
    """Give the project's distributions their metadata, and its packages the names that pyproject.toml gives them."""
    described = getattr(spec.runtime_config, "installed_as", None)
    if described and not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.append(_Finder(Path(spec.config_path), **described))


class _Finder(DistributionFinder):
    def __init__(self, folder: Path, versions: dict[str, str], packages: dict[str, str]) -> None:
        self.folder, self.versions, self.packages = folder, versions, packages

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in self.packages:
            return None
        folder = self.folder / self.packages[fullname]
        if (file := folder / "__init__.py").is_file():
            return importlib.util.spec_from_file_location(fullname, file)
        found = ModuleSpec(fullname, None, is_package=True)
        found.submodule_search_locations = [str(folder)]
        return found

    def find_distributions(self, context: Any = None) -> Iterator[Distribution]:
        wanted = getattr(context, "name", None)
        for name, version in self.versions.items():
            if wanted is None or _plain(wanted) == _plain(name):
                yield _Described(self.folder, f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")


class _Described(Distribution):
    def __init__(self, folder: Path, metadata: str) -> None:
        self._folder, self._metadata = folder, metadata

    def read_text(self, filename: str) -> str | None:
        return self._metadata if filename == "METADATA" else None

    def locate_file(self, path: Any) -> Any:
        return self._folder / path


def _plain(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()
