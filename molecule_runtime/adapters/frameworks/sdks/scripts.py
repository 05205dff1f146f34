"""Imports a script for its agents alone, though it has no `__main__` guard, or makes them in its `main()`."""

import ast
import copy
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any, ClassVar

from molecule_runtime.adapters.base import import_roots
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.config.projects.modules.scripts import preparation, running_statements
from molecule_runtime.config.projects.modules.sources import Function


def load(entrypoint: Entrypoint) -> Any:
    """Load an entrypoint, and from now on the modules of its folder, without the statements that run an agent."""
    _Finder.roots.update(import_roots(entrypoint.spec))
    _Loader.wanted.add(entrypoint.attribute)
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
    return entrypoint.load()


class _Finder:
    roots: ClassVar[set[Path]] = set()

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if spec and isinstance(spec.loader, SourceFileLoader):
            file = Path(spec.loader.path)
            if not cls.roots.isdisjoint(file.parents) and "site-packages" not in file.parts:
                spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    wanted: ClassVar[set[str]] = set()  # the attributes that entrypoints name

    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path)
        with suppress(RecursionError):  # Python compiles text that is nested more deeply than a tree may be
            tree = ast.parse(source, self.path)
            imports = _FromFolder(self.name.count(".") + 1 + self.is_package(fullname))
            left_out = running_statements(imports.visit(tree))
            factories = [statement for name in self.wanted for statement in _factory(tree, name)]
            if left_out or factories or imports.changed:
                tree.body = [statement for statement in tree.body if statement not in left_out] + factories
                return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)
        return compile(source, self.path, "exec", dont_inherit=True)


class _FromFolder(ast.NodeTransformer):
    """Makes absolute the relative imports that take the project's folder for a package, which it is not here."""

    def __init__(self, level: int) -> None:
        self.level, self.changed = level, False

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.stmt:
        if node.level != self.level:
            return node
        self.changed = True
        return ast.copy_location(
            ast.ImportFrom(node.module, node.names, 0) if node.module else ast.Import(node.names), node
        )


def _factory(tree: ast.Module, name: str) -> list[ast.stmt]:
    """Define `main.agent` as a function that does what `main` does until it would run `agent`, and returns that."""
    owner, _, variable = name.partition(".")
    for function in (each for each in tree.body if isinstance(each, Function) and each.name == owner):
        if body := preparation(tree, function, variable):
            factory = copy.copy(function)
            factory.name, factory.body = f"_{owner}_{variable}", [*body, ast.Return(ast.Name(variable, ast.Load()))]
            return [factory, *ast.parse(f"{name} = lambda: {factory.name}()").body]  # so it is offered nothing
    return []
