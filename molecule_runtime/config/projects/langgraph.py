"""Reads a LangGraph project from its langgraph.json."""

import os
import sys
import tomllib
from pathlib import Path
from typing import Any

from molecule_runtime.config.files import ConfigError, Files, inside
from molecule_runtime.config.langgraph_json import NAME, Graph, Manifest, read_manifest
from molecule_runtime.config.mistakes import Mistakes
from molecule_runtime.config.projects.project import Project

JAVASCRIPT = (".js", ".jsx", ".mjs", ".cjs", ".ts", ".tsx", ".mts", ".cts")
OF_THE_IMAGE = {
    "$schema",
    "api_version",
    "base_image",
    "image_distro",
    "keep_pkg_tools",
    "node_version",
    "pip_installer",
}
NOT_HONOURED = {
    "auth": "the platform's own keys decide who may send work, and the graph is given no user",
    "checkpointer": "the platform keeps the checkpoints",
    "dockerfile_lines": "no image is built, so install on the workers what they add",
    "encryption": "the platform encrypts only secrets",
    "http": "no routes or middleware of the project are served",
    "pip_config_file": "name the index in requirements.txt, or set it for the workers",
    "ui": "no components are served",
    "webhooks": "the platform has webhooks of its own",
}


def read(folder: Path, files: Files) -> Project | None:
    return _Reader(folder, files, manifest).read() if (manifest := read_manifest(folder, files)) else None


class _Reader:
    def __init__(self, folder: Path, files: Files, manifest: Manifest) -> None:
        folder = Path(os.path.normpath(folder.absolute()))
        self.folder, self.files, self.manifest, self.path = folder, files, manifest, folder / NAME

    def read(self) -> Project:
        project = Project("langgraph", {})
        self._warn_of_keys()
        with Mistakes() as mistakes:
            shared = self._shared()
            for name, graph in self.manifest.graphs.items():
                with mistakes.noting():
                    if agent := self._agent(name, Graph(path=graph) if isinstance(graph, str) else graph, shared):
                        project.agents[name] = agent
            if isinstance(env := self.manifest.env, dict):
                project.env = {name: str(v).lower() if isinstance(v, bool) else str(v) for name, v in env.items()}
            elif env:
                project.env_file = self._place(env)
                if project.env_file is None:
                    self.files.warn(f"env names {env}, which is outside the folder; use --env-file.", self.path)
        if not project.agents:
            raise ConfigError("It names no graph in Python, and graphs in JavaScript cannot be run.", self.path)
        return project

    def _warn_of_keys(self) -> None:
        for key, value in (self.manifest.model_extra or {}).items():
            if value and key not in OF_THE_IMAGE:
                self.files.warn(f"{key} is ignored: {NOT_HONOURED.get(key, 'it is not known here')}.", self.path)
        ours = "{}.{}".format(*sys.version_info)
        if (wanted := self.manifest.python_version) and wanted.split(".")[:2] != ours.split("."):
            self.files.warn(f"python_version is {wanted}, but graphs run on the platform's Python, {ours}.", self.path)

    def _shared(self) -> dict[str, Any]:
        """Return what all its graphs have in their `runtime_config`."""
        folders = [self.folder]
        for name in self.manifest.folders:
            if (place := self._place(name)) is None:
                self.files.warn(f"The dependency {name} is outside the folder, so a deploy leaves it out.", self.path)
            elif self.files.is_dir(place):
                folders.append(place)
            elif not self.files.is_file(place):
                raise ConfigError(f"The dependency {name} does not exist.", self.path)
        folders = list(dict.fromkeys(folders))
        roots = [root for each in folders for root in (self._above_package(each), each, each / "src")]
        shared: dict[str, Any] = {"python_path": [self._name(root) for root in roots if self.files.is_dir(root)]}
        if (installed := self._installed_as(folders)) and any(installed.values()):
            shared["installed_as"] = installed
        if self.manifest.store:
            shared["store"] = self.manifest.store.model_dump(exclude_none=True)
        return shared

    def _agent(self, name: str, graph: Graph, shared: dict[str, Any]) -> dict[str, Any] | None:
        place, _, attribute = graph.path.replace("\\", "/").rpartition(":")
        if (place or attribute).endswith(JAVASCRIPT):
            self.files.warn(f"The graph {name} is left out, since it is written in JavaScript.", self.path)
            return None
        if not (place and attribute):
            raise ConfigError(f"The graph {name} must be ./file.py:name or module:name, not {graph.path!r}.", self.path)
        roots = shared["python_path"]
        if "/" in place or place.endswith(".py"):
            if (file := self._place(place)) is None or not self.files.is_file(file):
                problem = "does not exist" if file else "is outside the project's folder"
                raise ConfigError(f"The file {place} of the graph {name} {problem}.", self.path)
            root, place = self._above_package(file.parent), self._name(file)
            if root != file.parent:  # by the name that it has in its package, so that relative imports work
                place = ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
                roots = [*roots, self._name(root)]
        config = shared | {"entrypoint": f"{place}:{attribute}", "python_path": list(dict.fromkeys(roots))}
        return {"description": graph.description or "", "runtime_config": config}

    def _installed_as(self, folders: list[Path]) -> dict[str, dict[str, str]]:
        """List the versions of the project's distributions, and the packages that setuptools would rename."""
        versions, packages = {}, {}
        for folder in folders:
            try:
                document = tomllib.loads(self.files.text(folder / "pyproject.toml"))
                tools = document.get("tool", {})
                if name := (about := document.get("project") or tools.get("poetry", {})).get("name"):
                    versions[str(name)] = str(about.get("version", "0.0.0"))
                for package, where in tools.get("setuptools", {}).get("package-dir", {}).items():
                    if package.isidentifier() and (place := self._place(folder / where)):
                        packages[package] = self._name(place)
            except (ConfigError, tomllib.TOMLDecodeError, AttributeError, TypeError):
                continue  # there is none, or else reading its requirements says what is wrong
        return {"versions": versions, "packages": packages}

    def _above_package(self, folder: Path) -> Path:
        """Return the nearest folder, from this one up, that is no package."""
        while folder != self.folder and "." not in folder.name and self.files.is_file(folder / "__init__.py"):
            folder = folder.parent
        return folder

    def _place(self, name: str | Path) -> Path | None:
        path = Path(os.path.normpath(self.folder / str(name).replace("\\", "/")))
        return path if path.is_relative_to(self.folder) and inside(self.folder, path) else None

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()
