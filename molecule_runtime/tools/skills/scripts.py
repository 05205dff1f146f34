"""Imports a skill's `scripts/` from the source in its spec, and collects the tools. This runs agent code."""

import builtins
import dataclasses
import functools
import importlib
import importlib.util
import itertools
import linecache
import logging
import re
import sys
import tempfile
import traceback
from collections.abc import Iterable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from molecule_runtime.kernel.ending import Failure, describe
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.spec import Script, Skill
from molecule_runtime.tools.functions import FunctionTool
from molecule_runtime.tools.skills.langchain import from_langchain, is_langchain_tool

logger = logging.getLogger(__name__)

TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")  # what model providers accept
_numbers = itertools.count()


def load_tools(skills: Iterable[Skill]) -> list[Tool]:
    """Import the skills' scripts and return their tools. Raises `Failure`, with file and line, if one cannot be."""
    tools: dict[str, Tool] = {}
    for skill in skills:
        for script, tool in _Package(f"molecule_skill_{next(_numbers)}", skill.scripts).tools():
            if not TOOL_NAME.fullmatch(tool.name):
                raise Failure(f"{script.path}: The tool name {tool.name!r} is not 1 to 64 ASCII letters, digits or _.")
            if other := tools.get(tool.name):
                raise Failure(f"{script.path}: The skill {other.skill} already has a tool named {tool.name}.")
            tools[tool.name] = dataclasses.replace(tool, skill=skill.id)
    return list(tools.values())


def restore_package(name: str, scripts: list[dict[str, str]]) -> None:
    """Put a skill's package in place of the stub that a process started by `multiprocessing` is importing."""
    package = _Package(name, map(Script.model_validate, scripts))
    package.install()
    sys.modules[name] = importlib.util.module_from_spec(ModuleSpec(name, package, is_package=True))
    package.exec_module(sys.modules[name])


class _Package(MetaPathFinder, Loader):
    """Imports one skill's scripts as a package of their own, so that two skills can both have a `_helper.py`."""

    def __init__(self, name: str, scripts: Iterable[Script]) -> None:
        self.name = name
        self.scripts = {Path(script.path).stem.replace(".", "-"): script for script in scripts}

    def install(self) -> None:
        # Not at the top: a template that imported it would give all its runners the same authentication key.
        from multiprocessing.reduction import ForkingPickler

        sys.meta_path.insert(0, self)  # and stays, for imports made inside a tool
        ForkingPickler.register(FunctionTool, _by_name)

    def tools(self) -> list[tuple[Script, Tool]]:
        if self.scripts:
            self.install()
            self._write_stub()
        found: dict[int, tuple[Script, Tool]] = {}
        for stem, script in self.scripts.items():
            if script.helper or stem.startswith("_"):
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

    def _write_stub(self) -> None:
        """Put the sources on `sys.path`, for a process started by spawn or forkserver, which inherits no finder."""
        scripts = [script.model_dump() for script in self.scripts.values()]
        stub = f"from {__name__} import restore_package\nrestore_package(__name__, {scripts!a})\n"
        try:
            self._folder = tempfile.TemporaryDirectory(prefix=".skill-", ignore_cleanup_errors=True)
            Path(self._folder.name, f"{self.name}.py").write_text(stub)
        except OSError as error:  # most tools start no such process, and can run on a full disk
            logger.warning("Spawned processes will not find the scripts of a skill: %s", error)
        else:
            sys.path.append(self._folder.name)

    def _import(
        self, name: str, scope: Any = None, local: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Find `import _helper` among the siblings. A `csv.py` that imports `csv` means the library."""
        sibling = f"{self.name}.{name}"
        ours = name in self.scripts and (name.startswith("_") or name not in sys.stdlib_module_names)
        if ours and not level and sibling != (scope or {}).get("__name__"):
            return importlib.import_module(sibling)
        return builtins.__import__(name, scope, local, fromlist, level)

    def _place(self, error: BaseException) -> str:
        paths = {script.path for script in self.scripts.values()}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in paths]
        return f"{frames[-1].filename}:{frames[-1].lineno}" if frames else ""


def _by_name(tool: FunctionTool) -> tuple[Any, ...]:
    """Pickle a tool as the function that it stands in for would be."""
    return _find, (tool.function.__module__, tool.function.__qualname__)


def _find(module: str, qualname: str) -> Any:
    return functools.reduce(getattr, qualname.split("."), importlib.import_module(module))
