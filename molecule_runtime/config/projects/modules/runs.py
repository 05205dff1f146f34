"""Finds the places where a project runs an agent."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

from molecule_runtime.config.projects.modules.sources import Agent, Function, Source, assignments

ONLY_OF_AGENTS = {"run_sync", "run_stream", "run_streamed", "run_stream_events", "run_stream_sync"}
ONLY_OF_AGENTS |= {"to_cli", "to_cli_sync"}
MAKE_APPS = {"to_a2a", "to_ag_ui", "to_web"}
METHODS = ONLY_OF_AGENTS | MAKE_APPS | {"run", "iter", "invoke", "ainvoke", "stream", "astream"}


class Run(NamedTuple):
    agent: Agent
    source: Source
    call: ast.Call
    scope: ast.stmt  # the statement at the top level, or the method, that holds the call


def subject_of(node: ast.AST) -> ast.expr | None:
    """Return what a call runs, if it has the form of a call that runs an agent."""
    match node:
        case ast.Call(func=ast.Name(id="run_demo_loop"), args=[first, *_]):
            return first
        case ast.Call(func=ast.Attribute(value=owner, attr=method)) if method in METHODS:
            if not is_runner(owner):
                return owner
            return next(iter(node.args + [each.value for each in node.keywords if each.arg == "starting_agent"]), None)
    return None


def is_runner(node: ast.expr) -> bool:
    return ast.unparse(node).removesuffix("()").rpartition(".")[2] == "Runner"


def find_runs(agents: list[Agent], sources: list[Source]) -> Iterator[Run]:
    for source in sources:
        for statement in source.tree.body:
            for scope in statement.body if isinstance(statement, ast.ClassDef) else [statement]:
                for call in (node for node in ast.walk(scope) if isinstance(node, ast.Call)):
                    if (subject := subject_of(call)) and (agent := resolve(subject, source, agents, scope)):
                        yield Run(agent, source, call, scope)


def resolve(node: ast.AST, source: Source, agents: list[Agent], scope: ast.AST | None = None) -> Agent | None:
    """Return the agent that an expression stands for, by its name, an import, or a first assignment in `scope`."""
    node = node.value if isinstance(node, ast.Await) else node
    node = node.func if isinstance(node, ast.Call) else node
    if not isinstance(node, ast.Name | ast.Attribute):
        return None
    first, dot, rest = ast.unparse(node).partition(".")
    local = next((value for name, value in assignments(scope) if name == first), None) if scope and not dot else None
    if local and (own := next((a for a in agents if a.function is scope and a.name.endswith(f".{first}")), None)):
        return own
    if local and (found := resolve(local, source, agents)):
        return found
    if local and isinstance(scope, Function):
        return None
    if first not in source.imports:
        own = next((agent for agent in agents if agent.source is source and agent.name == first + dot + rest), None)
        return own or (resolve(node, source, agents, source.tree) if scope and scope is not source.tree else None)
    *modules, name = f"{source.imports[first]}{dot}{rest}".strip(".").split(".")
    named = [agent for agent in agents if agent.name == name]
    placed = [agent for agent in named if agent.source.module.split(".")[-1:] == modules[-1:]]
    return next(iter(placed), None) or (named[0] if len(named) == 1 else None)
