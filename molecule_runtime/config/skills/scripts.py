"""Tells the tool modules in a skill's `scripts/` from ordinary programs, by reading them."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from molecule_runtime.config.files import Files
from molecule_runtime.config.skills.module import Module
from molecule_runtime.spec import Script
from molecule_runtime.text import clean

_OUR_TOOL = re.compile(r"molecule_runtime\b.*\.(tool|Tool|FunctionTool|\*)$")
_MAKES_A_TOOL = re.compile(r"(molecule_runtime|langchain).*([._]tools?\b|Tool\b)")
_NAMES_A_TOOL = re.compile(r"(\b|_)tools?\b")
_OTHER_KINDS = {"agents", "agno", "anthropic", "claude_agent_sdk", "crewai", "crewai_tools", "fastmcp", "google"}
_OTHER_KINDS |= {"llama_index", "mcp", "openai", "pydantic_ai", "smolagents", "strands"}  # whose tools do not load
# These two judge a file that does not parse.
_TOOL_TEXT = re.compile(r"^\s*(from|import) +(molecule_runtime|langchain.*[tT]ool)|^@tool\b", re.MULTILINE)
_PROGRAM_TEXT = re.compile(r"^#|^\s*(import|from|print|exec|except|raise)\b|__main__", re.MULTILINE)


class Scripts(NamedTuple):
    importable: list[Script]  # empty unless one of them is a tool module
    of_tools: set[Path]  # the tool modules and what they import; the rest are programs


def read_scripts(files: Files, folder: Path, instructions: str) -> Scripts:
    """Read `scripts/*.py`. Raises `ConfigError` if a tool module is broken, or a file that one imports."""
    modules = {path.stem: Module(files, path) for path in files.listing(folder, ".py") if files.is_file(path)}
    tools = {name for name in _with_tools(modules, instructions) if not name.startswith("_")}
    needed = _with_imports(modules, {*tools, "__init__"} if tools else ())
    for name, module in modules.items():
        if name in needed and module.error:
            raise module.error
    importable = [
        Script(path=clean(str(module.path)), source=module.source, helper=name not in tools)
        for name, module in modules.items()
        if tools and not module.error
    ]
    return Scripts(importable, {modules[name].path for name in needed})


def _with_tools(modules: Mapping[str, Module], instructions: str) -> set[str]:
    """Name the modules that would hold tools once imported."""
    found = {name for name, module in modules.items() if _makes_tools(module, instructions)}
    programs = {name for name, module in modules.items() if module.is_program or module.path.name in instructions}
    of_programs = _with_imports(modules, programs - found)
    found |= {name for name in modules.keys() - of_programs if _may_hold_tools(modules[name], set(modules))}
    while more := {name for name in modules.keys() - found if _builds_on(modules[name], found, name in programs)}:
        found |= more
    return found


def _makes_tools(module: Module, instructions: str) -> bool:
    if module.error:
        return bool(_TOOL_TEXT.search(module.source))
    if any(_OUR_TOOL.match(name) for _, name in module.imports):
        return True
    made = any(map(_MAKES_A_TOOL.match, module.decorators | module.calls))
    if module.only_defines:
        imported = [name for _, name in module.imports]
        made |= "molecule_runtime" in imported or (
            module.calls_own_function and any(map(_MAKES_A_TOOL.match, imported))
        )
    if made and module.is_program and "molecule_runtime" not in module.packages:  # for an agent of its own, perhaps
        return not re.search(rf"(python3?|uv run) +\S*{re.escape(module.path.name)}", instructions)
    return made


def _may_hold_tools(module: Module, siblings: set[str]) -> bool:
    """Tell whether a module that is no part of any program has a sign of tools, such as those of another package."""
    if module.error:  # with no sign of a program either, it may be what a bad edit has left of one
        return module.error.problem.startswith("SyntaxError") and not _PROGRAM_TEXT.search(module.source)
    packages = module.packages - siblings - _OTHER_KINDS
    if module.calls and any(name.startswith(("molecule_runtime", "langchain")) for name in packages):
        return True
    names = {*(name for _, name in module.imports), *module.decorators}
    imported = [name for name in names if name.partition(".")[0] in packages]
    return any(module.only_imports or _NAMES_A_TOOL.search(name) for name in imported)


def _builds_on(module: Module, siblings: set[str], is_program: bool) -> bool:
    """Tell whether a module gets tools, or the means to make them, from one of these."""
    if module.packages.isdisjoint(siblings):
        return False
    if module.only_defines and any(name.startswith("_") for name in module.packages & siblings):
        return True  # a helper's tools are reached in no other way
    return not is_program or any(name.partition(".")[0] in siblings for name in module.decorators)


def _with_imports(modules: Mapping[str, Module], names: Iterable[str]) -> set[str]:
    found = modules.keys() & names
    while more := {other for name in found for other in modules[name].packages & modules.keys()} - found:
        found |= more
    return found
