"""Chooses, of a project's agents, the one that takes its messages."""

import ast
from collections.abc import Iterable

from molecule_runtime.config.projects.modules.runs import find_runs, resolve
from molecule_runtime.config.projects.modules.sources import Agent, Function, Source, names_in

HELPERS = ("tool", "guardrail", "validator", "instructions", "system_prompt")  # in the names of decorators
SCRIPTS = ("main", "__main__", "app", "cli", "agent")


def candidates(agents: list[Agent], sources: list[Source]) -> list[Agent]:
    """Narrow them down to those that a script runs, and that no other agent uses. One is left, unless it is unclear."""
    helpers = _helpers(agents, sources)
    runs = list(find_runs(agents, sources))
    outer = [run for run in runs if getattr(run.scope, "name", "") not in helpers]
    inner = {run.agent for run in runs} - {run.agent for run in outer}
    used = {
        other
        for agent in agents
        for other in _mentioned(agent.statement, agent.source, agents, agent.function) - {agent}
    }
    # Specialists often hand back to the first agent, in a later line. So these count only where it is still unclear.
    linked = {other for source in sources for link in _links(source) for other in _mentioned(link, source, agents)}
    left = [agent for agent in agents if agent not in inner]
    for wanted in (
        {run.agent for run in outer},
        set(agents) - used,
        set(agents) - linked,
        *({run.agent for run in outer if run.source.path.stem == script} for script in SCRIPTS),
        {agent for agent in agents if not isinstance(agent.statement, Function)},
    ):
        left = [agent for agent in left if agent in wanted] or left
    return left


def _helpers(agents: list[Agent], sources: list[Source]) -> set[str]:
    """Name the functions that an agent calls: its tools, guardrails and nodes, and what those call."""
    functions = [node for source in sources for node in ast.walk(source.tree) if isinstance(node, Function)]
    made: list[ast.AST] = [agent.statement for agent in agents if not isinstance(agent.statement, Function)]
    calls = (node for source in sources for node in ast.walk(source.tree) if isinstance(node, ast.Call))
    made += [call for call in calls if isinstance(call.func, ast.Attribute) and call.func.attr == "add_node"]
    found = {name for statement in made for name in names_in(statement)}
    for function in functions:
        decorators = [ast.unparse(each).partition("(")[0] for each in function.decorator_list]
        found |= {function.name for decorator in decorators if any(word in decorator for word in HELPERS)}
    return found | {name for function in functions if function.name in found for name in names_in(function)}


def _links(source: Source) -> Iterable[ast.AST]:
    """Yield what is added to an agent's hand-offs or tools after it was made."""
    for node in ast.walk(source.tree):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Attribute(attr="handoffs" | "tools"))):
                yield from node.args
            case ast.Assign(targets=[ast.Attribute(attr="handoffs" | "tools")]):
                yield node.value


def _mentioned(node: ast.AST, source: Source, agents: list[Agent], scope: ast.AST | None = None) -> set[Agent]:
    loaded = (each for each in ast.walk(node) if isinstance(getattr(each, "ctx", None), ast.Load))
    return {agent for each in loaded if (agent := resolve(each, source, agents, scope))}
