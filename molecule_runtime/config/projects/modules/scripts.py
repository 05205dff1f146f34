"""Tells the statements of a script that define its agents from those that run them, where no guard does."""

import ast
import re
from collections.abc import Iterator

from molecule_runtime.config.projects.modules import runs
from molecule_runtime.config.projects.modules.sources import (
    Function,
    assignments,
    executed,
    is_main_guard,
    names_in,
    top_level,
    unnested,
)

BLOCKING = re.compile(r"input|run_demo_loop|uvicorn\.run|\w+\.launch")  # these wait for a person, or for ever
MAKERS = ("clone", "compile")


def running_statements(tree: ast.Module, body: list[ast.stmt] | None = None) -> list[ast.stmt]:
    """List the statements that run an agent or wait for a person, and those that use their results.

    They are those of `body`, or else of the module's top level.
    """
    agents = {name for name, value in assignments(tree) if isinstance(value, ast.Call) and _makes_agents(value)}
    functions = [statement for statement in tree.body if isinstance(statement, Function)]
    running: set[str] = set()  # the functions that do
    while more := {each.name for each in functions if _runs(executed(each), agents, running)} - running:
        running |= more
    found: list[ast.stmt] = []
    results: set[str] = set()
    for statement in tree.body if body is None else body:
        if isinstance(statement, Function | ast.ClassDef) or is_main_guard(statement):
            continue
        loaded = (node for node in ast.walk(statement) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load))
        if _runs(executed(statement), agents, running) or any(node.id in results for node in loaded):
            found.append(statement)
            results |= bound_by(statement)
        else:
            results -= bound_by(statement)
    return found


def preparation(tree: ast.Module, function: Function, variable: str) -> list[ast.stmt]:
    """List what a function does before it runs the agent in a variable. It is empty if a person must give a part."""
    body = list(unnested(function.body))
    left_out = running_statements(tree, body)
    kept: list[ast.stmt] = []
    made = False
    for statement in body:
        if made and (statement in left_out or isinstance(statement, ast.Return | ast.While)):
            break
        if statement not in left_out:
            kept.append(statement)
            made = made or variable in bound_by(statement)
    return kept if made else []


def set_only_as_a_script(tree: ast.Module) -> Iterator[ast.Name]:
    """Yield each use, in a function, of a variable that only the `__main__` guard sets."""
    guards = [statement for statement in tree.body if is_main_guard(statement)]
    names = {name for guard in guards for name in bound_by(guard)}
    names -= {name for statement in top_level(tree.body) for name in bound_by(statement)}
    of_script = {name for guard in guards for name in names_in(guard)}
    for statement in tree.body if names else ():
        if isinstance(statement, ast.ClassDef) or (isinstance(statement, Function) and statement.name not in of_script):
            nodes = list(ast.walk(statement))
            unset = names - stored(statement) - {node.arg for node in nodes if isinstance(node, ast.arg)}
            yield from (node for node in nodes if isinstance(node, ast.Name) and node.id in unset)


def bound_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, Function | ast.ClassDef):
        return {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {alias.asname or alias.name.partition(".")[0] for alias in statement.names}
    return stored(statement)


def stored(scope: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(scope) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def _runs(nodes: Iterator[ast.AST], agents: set[str], running: set[str]) -> bool:
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        name, subject = ast.unparse(call.func), runs.subject_of(call)
        if name in running or BLOCKING.fullmatch(name):
            return True
        if subject and isinstance(call.func, ast.Attribute):
            certain = runs.is_runner(call.func.value) or call.func.attr in runs.ONLY_OF_AGENTS
            if certain or (ast.unparse(subject) in agents and call.func.attr not in runs.MAKE_APPS):
                return True
    return False


def _called(call: ast.Call) -> str:
    called = call.func.value if isinstance(call.func, ast.Subscript) else call.func
    return ast.unparse(called).rpartition(".")[2]


def _makes_agents(call: ast.Call) -> bool:
    return _called(call) in MAKERS or _called(call).lower().endswith("agent")
