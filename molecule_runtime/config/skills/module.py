"""What can be told of a Python file without running it."""

import ast
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from molecule_runtime.config.files import LARGEST_FILE, ConfigError, Files
from molecule_runtime.text import encoding_of

_OF_PROGRAMS = {"argv", "parse_args", "parse_known_args", "stdin", "stdout", "input", "print", "exit", "open"}
_Function = ast.FunctionDef | ast.AsyncFunctionDef


class Module:
    def __init__(self, files: Files, path: Path) -> None:
        self.path, self.source, self.tree = path, "", ast.Module([], [])
        self.error: ConfigError | None = None  # why it could not be imported
        try:
            self.source = files.text(path)
            self.tree = _parse(self.source, path)
        except ConfigError as error:
            self.error, self.source = error, self.source or _start_of(path)
        self.imports = self._imports()
        names = {name.partition(".")[0] for _, name in self.imports}
        self.packages = {name for name in names if name.startswith("_") or name not in sys.stdlib_module_names}

    @property
    def is_program(self) -> bool:
        """Whether it has a main part, or would do a program's work on being imported."""
        return self._works_on_import or any(map(_is_main_part, self.tree.body))

    @property
    def only_defines(self) -> bool:
        """Whether importing it would do nothing but define names, whatever its main part does."""
        statements = (node.value for node in _on_import(self.tree) if isinstance(node, ast.Expr))
        return not (self._works_on_import or any(isinstance(each, ast.Call) for each in statements))

    @property
    def calls_own_function(self) -> bool:
        return not self.calls.isdisjoint(self._functions)

    @property
    def _functions(self) -> set[str]:
        return {node.name for node in self.tree.body if isinstance(node, _Function)}

    @property
    def _works_on_import(self) -> bool:
        own = self._functions
        for node in _on_import(self.tree):
            match node:
                case ast.Name(name) | ast.Attribute(_, name) if name in _OF_PROGRAMS:
                    return True
                case ast.Expr(ast.Call(ast.Name(name)) | ast.Call(_, [ast.Call(ast.Name(name))])) if name in own:
                    return True
        return False

    @property
    def only_imports(self) -> bool:
        """Whether all that it does is to find other modules, and to give names to what it takes from them."""
        body = self.tree.body[bool(ast.get_docstring(self.tree)) :]
        rest = [node for node in body if not isinstance(node, ast.Import | ast.ImportFrom)]
        if any(name.startswith("sys.path.") for name in self.calls):
            values = [node.value if isinstance(node, ast.Expr) else node for node in rest]
            return all(isinstance(each, ast.Assign) or self._resolve(each).startswith("sys.path.") for each in values)
        aliases = [node for node in rest if isinstance(node, ast.Assign) and isinstance(node.value, ast.Attribute)]
        return aliases == rest and not self.calls and bool(aliases or any(isinstance(n, ast.ImportFrom) for n in body))

    @property
    def decorators(self) -> set[str]:
        """The dotted names of the decorators and base classes that importing it would apply."""
        nodes = list(_on_import(self.tree))
        used = [each for node in nodes for field in ("decorator_list", "bases") for each in getattr(node, field, ())]
        return set(map(self._resolve, used))

    @property
    def calls(self) -> set[str]:
        """The dotted names of what importing it would call."""
        return {self._resolve(node) for node in _on_import(self.tree) if isinstance(node, ast.Call)}

    def _imports(self) -> list[tuple[str, str]]:
        """List each name that an import binds anywhere in the file, with the dotted name that it stands for."""
        if self.error:
            return [("", name) for name in re.findall(r"^\s*(?:from|import) +\.*([\w.]+)", self.source, re.MULTILINE)]
        found = []
        for node in ast.walk(self.tree):
            match node:
                case ast.Import(names):
                    found += [(each.asname or each.name.partition(".")[0], each.name) for each in names]
                case ast.ImportFrom(module, names):
                    found += [(each.asname or each.name, f"{module or ''}.{each.name}".lstrip(".")) for each in names]
                    found += [] if module else [("", "__init__")]
                case ast.Call(function, [ast.Constant(str(name)), *_]) if "import" in _dotted(function):
                    found.append(("", name.lstrip(".")))
        return found

    def _resolve(self, node: ast.AST) -> str:
        first, dot, rest = _dotted(node).partition(".")
        return next((name for bound, name in self.imports if bound and bound == first), first) + dot + rest


def _parse(source: str, path: Path) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):  # a stray backslash in somebody's program is not for our log
            compile(source, path, "exec", dont_inherit=True)  # which finds more than parsing does
            return ast.parse(source)
    except SyntaxError as error:
        raise ConfigError(f"{type(error).__name__}: {error.msg}.", path, error.lineno or 1) from None
    except (RecursionError, MemoryError):
        raise ConfigError("The code is nested too deeply.", path, 1) from None


def _start_of(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        content = file.read(LARGEST_FILE)
        return content.decode(encoding_of(content), "replace").lstrip("\ufeff")
    return ""


def _on_import(tree: ast.Module) -> Iterator[ast.AST]:
    """Yield the nodes that run when the module is imported."""
    nodes: list[ast.AST] = [node for node in tree.body if not _is_main_part(node)]
    for node in nodes:
        yield node
        if isinstance(node, _Function):
            nodes += node.decorator_list
        elif not isinstance(node, ast.Lambda):
            nodes += ast.iter_child_nodes(node)


def _is_main_part(node: ast.AST) -> bool:
    return isinstance(node, ast.If) and any(getattr(each, "value", "") == "__main__" for each in ast.walk(node.test))


def _dotted(node: ast.AST) -> str:
    """Return the name with which an expression begins, such as `a.b` of `a.b(1)`."""
    parts = []
    while isinstance(node, ast.Call | ast.Attribute):
        parts += [node.attr] if isinstance(node, ast.Attribute) else []
        node = node.func if isinstance(node, ast.Call) else node.value
    return ".".join([getattr(node, "id", ""), *reversed(parts)])
