"""Imports a script that has no `__main__` guard for its definitions alone."""

import ast
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

from molecule_runtime.adapters.base import import_roots
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.config.projects.modules.scripts import running_statements


def load(entrypoint: Entrypoint) -> Any:
    """Load an entrypoint, and from now on the modules of its folder, without the statements that run an agent."""
    _Finder.roots.update(import_roots(entrypoint.spec))
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
    return entrypoint.load()


class _Finder:
    roots: set[Path] = set()

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if spec and isinstance(spec.loader, SourceFileLoader):
            file = Path(spec.loader.path)
            if not cls.roots.isdisjoint(file.parents) and "site-packages" not in file.parts:
                spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        tree = ast.parse(self.get_data(self.path), self.path)
        left_out = running_statements(tree)
        tree.body = [statement for statement in tree.body if statement not in left_out]
        return compile(tree, self.path, "exec", dont_inherit=True)
