"""Imports a skill's `scripts/` from the source in its spec, and collects the tools. This runs agent code."""

import builtins
import dataclasses
import importlib
import itertools
import linecache
import re
import sys
import traceback
from collections.abc import Iterable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from molecule_runtime.kernel.ending import Failure, describe
from molecule_runtime.spec import Script, Skill
from molecule_runtime.tools.base import Tool
from molecule_runtime.tools.langchain import from_langchain, is_langchain_tool

TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")  # what model providers accept
_numbers = itertools.count()


def load_tools(skills: Iterable[Skill]) -> list[Tool]:
    """Raises `Failure`, with file and line, for a script that cannot be imported."""
    tools: dict[str, Tool] = {}
    for skill in skills:
        for script, tool in _Package(skill).tools():
            if not TOOL_NAME.fullmatch(tool.name):
                raise Failure(f"{script.path}: The tool name {tool.name!r} is not 1 to 64 ASCII letters, digits or _.")
            if other := tools.get(tool.name):
                raise Failure(f"{script.path}: The skill {other.skill} already has a tool named {tool.name}.")
            tools[tool.name] = dataclasses.replace(tool, skill=skill.id)
    return list(tools.values())


class _Package(MetaPathFinder, Loader):
    """Each skill is a package of its own, so two skills can both have a `_helper.py`."""

    def __init__(self, skill: Skill) -> None:
        self.name = f"molecule_skill_{next(_numbers)}"
        self.scripts = {Path(script.path).stem.replace(".", "-"): script for script in skill.scripts}

    def tools(self) -> list[tuple[Script, Tool]]:
        if self.scripts:
            sys.meta_path.insert(0, self)  # and stays, for imports made inside a tool
        found: dict[int, tuple[Script, Tool]] = {}
        for stem, script in self.scripts.items():
            if stem.startswith("_"):
                continue
            try:
                for value in list(vars(importlib.import_module(f"{self.name}.{stem}")).values()):
                    if isinstance(value, Tool):
                        found.setdefault(id(value), (script, value))
                    elif is_langchain_tool(value):
                        found.setdefault(id(value), (script, from_langchain(value)))
            except (Exception, SystemExit) as error:
                raise Failure(f"{self._place(error) or script.path}: {describe(error)}") from error
        return list(found.values())

    def find_spec(self, fullname: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        package, _, stem = fullname.partition(".")
        if package != self.name or (stem and stem not in self.scripts):
            return None
        return ModuleSpec(fullname, self, is_package=not stem)

    def exec_module(self, module: ModuleType) -> None:
        if script := self.scripts.get(module.__name__.partition(".")[2] or "__init__"):
            linecache.cache[script.path] = (len(script.source), None, script.source.splitlines(True), script.path)
            vars(module).update(__file__=script.path, __builtins__=vars(builtins) | {"__import__": self._import})
            exec(compile(script.source, script.path, "exec", dont_inherit=True), vars(module))

    def _import(
        self, name: str, scope: Any = None, local: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Finds `import _helper` among the siblings. A `csv.py` that imports `csv` means the library."""
        sibling = f"{self.name}.{name}"
        ours = name in self.scripts and (name.startswith("_") or name not in sys.stdlib_module_names)
        if ours and not level and sibling != (scope or {}).get("__name__"):
            return importlib.import_module(sibling)
        return builtins.__import__(name, scope, local, fromlist, level)

    def _place(self, error: BaseException) -> str:
        paths = {script.path for script in self.scripts.values()}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in paths]
        return f"{frames[-1].filename}:{frames[-1].lineno}" if frames else ""
