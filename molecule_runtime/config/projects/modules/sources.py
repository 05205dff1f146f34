"""Reads a project's modules, and the agents that they define."""

import ast
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from molecule_runtime.config.files import ConfigError, Files

SDKS = {"pydantic_ai": "pydantic-ai", "agents": "openai-agents"}  # the runtimes, by their modules
LANGGRAPH = "langgraph"
GRAPH_MAKERS = {"create_agent", "create_deep_agent", "create_react_agent"}
MARKS = (b"pydantic_ai", b"agents", b"langgraph")  # one is in every file whose syntax error matters
OFFERS = {"model", "tools", "system_prompt"}
PASSED_OVER = {"build", "dist", "node_modules", "plugins", "site-packages", "skills", "test", "tests"}
SIDE_FOLDERS = {"benchmarks", "docs", "evals", "example", "examples", "notebooks", "samples", "scripts"}
MOST_FOLDERS, MOST_FILES = 200, 400
Function = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass(frozen=True, eq=False)
class Agent:
    """An agent at the top level of a module, a function there that returns one, or one that `main()` makes."""

    source: "Source"
    name: str  # `main.agent` for the variable of a function
    runtime: str
    statement: ast.stmt
    function: Function | None = None  # whose variable it is

    @property
    def entrypoint(self) -> str:
        return f"{self.source.module}:{self.name}"


class Source:
    def __init__(
        self, root: Path, path: Path, tree: ast.Module, neighbours: frozenset[Path], *, own_class: bool
    ) -> None:
        self.root, self.path, self.tree = root, path, tree
        self.neighbours = neighbours  # all of the project's modules and their folders, without `.py`
        self.own_class = own_class  # whether the project's own module `agents` has a class `Agent`
        self.imports = self._imports()
        self.agents = self._agents()

    def _imports(self) -> dict[str, str]:
        """Map the names that it imports to their dotted paths. A relative one begins with a dot."""
        found: dict[str, str] = {}
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Import):
                found |= {alias.asname or alias.name: alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = "." * node.level + (f"{node.module}." if node.module else "")
                found |= {alias.asname or alias.name: module + alias.name for alias in node.names}
                if node.names[0].name == "*" and node.module in SDKS:
                    found["Agent"] = f"{module}Agent"
        return found

    @property
    def python_path(self) -> list[str]:
        """List the folders that its imports count on, as when a script there is run. The first gives it its name."""
        firsts = {path.partition(".")[0] for path in self.imports.values()} - SDKS.keys()
        in_package = "" in firsts
        folders = [folder for folder in self.path.parents if self.root in folder.parents]
        return [
            folder.relative_to(self.root).as_posix()
            for folder in folders
            if folder != self.root / "src"
            and not (in_package and folder == self.path.parent)
            and (
                not folder.name.isidentifier()
                or (folder.name in SDKS and folder.parent in (self.root, self.root / "src"))  # the SDK hides it
                or any(folder / first in self.neighbours for first in firsts if first)
            )
        ]

    @property
    def module(self) -> str:
        roots = (self.root / name for name in (*self.python_path, "src", ""))
        parts = self.path.with_suffix("").relative_to(next(filter(self.path.is_relative_to, roots))).parts
        return ".".join(parts[:-1] if parts[1:] and parts[-1] == "__init__" else parts)

    def _agents(self) -> list[Agent]:
        found: dict[str, Agent] = {}
        for statement in top_level(self.tree.body):
            if isinstance(statement, Function):
                made = {name: self._runtime_of(value) for name, value in assignments(statement)}
                values = [node.value for node in executed(statement) if isinstance(node, ast.Return) and node.value]
                runtimes = (self._runtime_of(value) or made.get(getattr(value, "id", "")) for value in values)
                if runtime := next(filter(None, runtimes), ""):
                    if _required(statement) <= OFFERS:
                        found[statement.name] = Agent(self, statement.name, runtime, statement)
                elif not (_required(statement) or statement.decorator_list):
                    found |= {agent.name: agent for agent in self._made_in(statement, found)}
            elif isinstance(statement, ast.Assign | ast.AnnAssign):
                for name, value in assignments(statement):
                    if runtime := self._runtime_of(value) or self._made_from(value, found):
                        found[name] = Agent(self, name, runtime, statement)
        return list(found.values())

    def _made_in(self, function: Function, known: dict[str, Agent]) -> Iterator[Agent]:
        for statement in unnested(function.body):
            for name, value in assignments(statement) if isinstance(statement, ast.Assign | ast.AnnAssign) else ():
                if (runtime := self._runtime_of(value) or self._made_from(value, known)) in SDKS.values():
                    yield Agent(self, f"{function.name}.{name}", runtime, statement, function)

    @property
    def hidden_agents(self) -> list[tuple[int, str]]:
        """List the line and the runtime of every other place where it makes an agent of an SDK."""
        known = {node for agent in self.agents for node in ast.walk(agent.statement)}
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call) and node not in known)
        return [(call.lineno, runtime) for call in calls if (runtime := self._runtime_of(call)) in SDKS.values()]

    def _runtime_of(self, value: ast.expr) -> str:
        if not isinstance(value, ast.Call):
            return ""
        called = value.func.value if isinstance(value.func, ast.Subscript) else value.func  # Agent[Context](...)
        first, dot, rest = ast.unparse(called).partition(".")
        package, *_, name = f"{self.imports.get(first, '')}{dot}{rest}".split(".") * 2
        if package in SDKS and name == "Agent":
            return "" if self.own_class and package == "agents" else SDKS[package]
        if name in GRAPH_MAKERS and package in (LANGGRAPH, "langchain", "deepagents"):
            return LANGGRAPH
        uses_graphs = any(path.startswith(f"{LANGGRAPH}.graph") for path in self.imports.values())
        return LANGGRAPH if uses_graphs and name == "compile" and first not in self.imports else ""

    def _made_from(self, value: ast.expr, known: dict[str, Agent]) -> str:
        """Return the runtime of an agent that a function of this module makes, or that is a clone of another."""
        match value:
            case ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr="clone")) if name in known:
                return known[name].runtime
            case ast.Call(func=ast.Name(id=name)):
                functions = [each for each in self.tree.body if isinstance(each, ast.FunctionDef) and each.name == name]
                calls = [node for function in functions for node in executed(function) if isinstance(node, ast.Call)]
                if not any(isinstance(call.func, ast.Attribute) and call.func.attr.startswith("run") for call in calls):
                    return next(filter(None, map(self._runtime_of, calls)), "")
        return ""


def read_sources(root: Path, files: Files) -> list[Source]:
    """Parse the project's own modules. Its examples count only if nothing else defines an agent."""
    paths = list(islice(_python_files(root, files), MOST_FILES))
    neighbours = frozenset(each for path in paths for each in (path.with_suffix(""), *path.parents))
    errors: list[ConfigError] = []
    trees = {path: tree for path in paths if (tree := _parse(path, files, errors))}
    own = (tree for path, tree in trees.items() if "agents" in path.relative_to(root).with_suffix("").parts)
    own_class = any(isinstance(each, ast.ClassDef) and each.name == "Agent" for tree in own for each in tree.body)
    sources = [Source(root, path, tree, neighbours, own_class=own_class) for path, tree in trees.items()]
    if errors and not any(source.agents for source in sources):
        raise errors[0]
    files.warnings.extend(map(str, errors))
    main = [source for source in sources if not SIDE_FOLDERS & set(source.path.relative_to(root).parts)]
    return main if any(source.agents for source in main) else sources


def top_level(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    """Yield the statements that an import runs, also those under a condition."""
    for statement in body:
        if isinstance(statement, ast.If | ast.Try):
            yield from top_level(statement.orelse if is_main_guard(statement) else statement.body + statement.orelse)
        else:
            yield statement


def unnested(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    """Yield a function's statements without `try` and `with`, which becomes an assignment of what it would enter."""
    for statement in body:
        if isinstance(statement, ast.With | ast.AsyncWith):
            for item in statement.items:
                if item.optional_vars:
                    yield ast.copy_location(ast.Assign([item.optional_vars], item.context_expr), statement)
        if isinstance(statement, ast.With | ast.AsyncWith | ast.Try):
            yield from unnested(statement.body)
        else:
            yield statement


def executed(node: ast.AST) -> Iterator[ast.AST]:
    """Walk what runs at once, which the body of an inner function does not."""
    nodes = [node]
    for each in nodes:
        nodes += (child for child in ast.iter_child_nodes(each) if not isinstance(child, Function | ast.Lambda))
    return iter(nodes)


def is_main_guard(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.If) and "__name__" in names_in(statement.test)


def names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def assignments(scope: ast.AST) -> Iterator[tuple[str, ast.expr]]:
    """Yield each plain name that is given a value, also by `with`."""
    for node in ast.walk(scope):
        match node:
            case (
                ast.Assign(targets=[ast.Name(id=name), *_], value=value)
                | ast.AnnAssign(target=ast.Name(id=name), value=ast.expr() as value)
                | ast.withitem(optional_vars=ast.Name(id=name), context_expr=value)
            ):
                yield name, value


def _required(function: Function) -> set[str]:
    given = function.args
    required = given.args[: len(given.args) - len(given.defaults)]
    required += [argument for argument, default in zip(given.kwonlyargs, given.kw_defaults, strict=True) if not default]
    return {argument.arg for argument in required}


def _python_files(root: Path, files: Files) -> Iterator[Path]:
    """Yield them from the top down, without tests, installed packages and what links lead to."""
    folders = deque([root])
    for _ in range(MOST_FOLDERS):
        if not folders:
            return
        listed = [path for path in files.listing(folders.popleft()) if not path.is_symlink()]
        if any(path.name in ("pyvenv.cfg", "conda-meta", "SKILL.md") and path.parent != root for path in listed):
            continue
        for path in listed:
            if path.suffix == ".py" and not path.name.startswith(("test_", "conftest")) and "." not in path.stem:
                yield path
            elif path.name not in PASSED_OVER and not path.name.startswith("__") and path.is_dir():
                folders.append(path)


def _parse(path: Path, files: Files, errors: list[ConfigError]) -> ast.Module | None:
    """Parse a module from its bytes, as Python does."""
    try:
        content = files.content(path)
    except ConfigError:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(content)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if any(mark in content.replace(b"\0", b"") for mark in MARKS):
            why = "it is not UTF-8 text" if b"\0" in content else getattr(error, "msg", error)
            errors.append(ConfigError(f"Python cannot read this file: {why}.", path, getattr(error, "lineno", 0) or 0))
        return None
