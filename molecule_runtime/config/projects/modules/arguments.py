"""Reads what a project's script passes when it runs its agent, such as `deps`, into keys of `runtime_config`."""

import ast
import builtins
import copy
import re
from typing import Any

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.projects.modules import scripts
from molecule_runtime.config.projects.modules.runs import Run, find_runs
from molecule_runtime.config.projects.modules.sources import Agent, Function, Source, assignments, names_in, top_level

ARGUMENTS = {  # the first is what tools are given
    "pydantic-ai": ("deps", "model_settings", "output_type", "usage_limits"),
    "openai-agents": ("context", "hooks", "max_turns", "run_config"),
}
OF_A_PERSON = {"argparse", "input", "st", "sys"}  # a value that needs one of these comes from whoever runs the script
DEEPEST = 5
KEY = re.compile(r"""(key|token|secret|password)'?(=|: )'(?=[^']*\d)[^'\s]{20,}'""", re.I)  # as `ast.unparse` writes it


def of_its_run(agent: Agent, sources: list[Source], files: Files) -> dict[str, Any]:
    """Return each as a constant or as `module:expression`, if it can be made without running the script."""
    names, runs = ARGUMENTS.get(agent.runtime, ()), list(find_runs([agent], sources))
    found: dict[str, Any] = {}
    for name in names:
        passed = [(run, word.value) for run in runs for word in run.call.keywords if word.arg == name]
        for run, value in passed[:1]:
            try:
                found[name] = _written(value, run, agent)
                said = f"Every run gets this {name}, unless runtime_config.{name} is set."
            except LookupError:
                said = f"Only the script can make this {name}. If the agent needs it, set runtime_config.{name}."
            files.warn(said, run.source.path, value.lineno)
    if names and runs and not any(word.arg in (names[0], None) for run in runs for word in run.call.keywords):
        found[names[0]] = None  # so none is made for it
    return found


def _written(value: ast.expr, run: Run, agent: Agent) -> Any:
    """Raises `LookupError` if the value needs what only a run of the script has."""
    tree = run.source.tree
    left_out = scripts.running_statements(tree)
    kept = [statement for statement in top_level(tree.body) if statement not in left_out]
    local = dict(reversed(list(assignments(run.scope))))
    if isinstance(value, ast.Name) and value.id not in local:  # made anew, so that no two turns share it
        plain = (statement for statement in kept if isinstance(statement, ast.Assign | ast.AnnAssign))
        value = dict(pair for statement in plain for pair in assignments(statement)).get(value.id, value)
    value = _Inliner(local).visit(copy.deepcopy(value))
    match value:
        case ast.Constant(value=None | int() | float() | str() as constant) if ":" not in str(constant):
            return constant
    needed = names_in(value)
    known = {*dir(builtins), *(name for statement in kept for name in scripts.bound_by(statement))}
    if "*" in run.source.imports:
        known |= needed - scripts.stored(tree)
    if isinstance(run.scope, Function):
        known -= {node.arg for node in ast.walk(run.scope.args) if isinstance(node, ast.arg)}
    if needed - known or needed & OF_A_PERSON or any(isinstance(node, ast.Await) for node in ast.walk(value)):
        raise LookupError
    # The agent's module is imported anyway, and a script may need packages or a terminal that a turn does not.
    there = {name for statement in top_level(agent.source.tree.body) for name in scripts.bound_by(statement)}
    same = all(name in there and name in run.source.imports for name in needed - set(dir(builtins)))
    if KEY.search(code := ast.unparse(value)):
        problem = "This run is given a key that would be stored as plain text. Make it a secret, and read os.environ."
        raise ConfigError(problem, run.source.path, run.call.lineno)
    code = (
        code if isinstance(value, ast.Call | ast.Name | ast.Dict) else f"({code})"
    )  # as `module:expression` may begin
    return f"{(agent.source if same else run.source).module}:{code}"


class _Inliner(ast.NodeTransformer):
    def __init__(self, local: dict[str, ast.expr], depth: int = 0) -> None:
        self.local, self.depth = local, depth

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id not in self.local:
            return node
        if self.depth > DEEPEST:
            raise LookupError
        return _Inliner(self.local, self.depth + 1).visit(copy.deepcopy(self.local[node.id]))
