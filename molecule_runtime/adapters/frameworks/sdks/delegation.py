"""Recognises a tool that only passes its work to another agent. That has durable steps, so it is safe to run again."""

import ast
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

HARMLESS = {"dict", "float", "int", "len", "list", "print", "repr", "str"}  # functions
HARMLESS_METHODS = {"debug", "dumps", "final_output_as", "format", "info", "join", "model_dump", "model_dump_json"}
HARMLESS_METHODS |= {"lower", "strip", "upper"}


@functools.lru_cache(maxsize=1024)
def only_delegates(function: Callable[..., Any] | None, runs_agents: type) -> bool:
    """Tell whether a function runs an agent, by a method of `runs_agents`, and calls nothing else with an effect."""
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return False
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        names = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
    except (OSError, SyntaxError, ValueError):
        return False
    delegates = False
    for node in (node for statement in getattr(definition, "body", ()) for node in ast.walk(statement)):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr="run" | "run_sync")):
                if not (names.get(name) is runs_agents or isinstance(names.get(name), runs_agents)):
                    return False
                delegates = True
            case ast.Call(func=ast.Name(id=name)) if name in HARMLESS:
                pass
            case ast.Call(func=ast.Attribute(attr=name)) if name in HARMLESS_METHODS:
                pass
            case ast.Call() | ast.With() | ast.AsyncWith():
                return False
    return delegates
