"""Finds where a CrewAI project starts, by reading its Python."""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from molecule_runtime.config.files import ConfigError, Files

STARTS = ("run", "kickoff", "main")  # the names of start functions
USUAL_FILES = ("main", "__main__", "run", "app", "crew", "flow")
NOT_ITS_CODE = {"venv", "env", "node_modules", "site-packages", "build", "dist", "tests", "test", "skills", "plugins"}
DEEPEST = 6
MOST_FILES = 500
_OF_CREWAI = re.compile(r"^\s*(from|import) crewai\b", re.MULTILINE)
_OF_A_SERVER = re.compile(r"^(from|import) (streamlit|gradio|chainlit|fastapi|flask|panel)\b", re.MULTILINE)
_KICKOFF = re.compile(r"a?kickoff\w*|handle_turn")
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


@dataclass(frozen=True)
class Source:
    path: Path
    text: str

    def parse(self) -> ast.Module:
        try:
            return ast.parse(self.text, self.path)
        except SyntaxError as error:
            raise ConfigError(f"This is not valid Python: {error.msg}.", self.path, error.lineno or 0) from None
        except (RecursionError, MemoryError):
            raise ConfigError("Its code is nested too deeply.", self.path) from None


def read_all(files: Files, folder: Path) -> list[Source]:
    """Read a project's own modules, the nearest first."""
    found = []
    for path in sorted(islice(_walk(files, folder, DEEPEST), MOST_FILES), key=lambda path: len(path.parts)):
        with suppress(ConfigError):  # too large, or in an encoding that it declares
            found.append(Source(path, files.text(path)))
    return found


def uses_crewai(sources: list[Source]) -> bool:
    return any(_OF_CREWAI.search(source.text) for source in sources)


def starts(sources: list[Source]) -> list[tuple[Source, str]]:
    """List the likeliest files to start from, each with the name in it, or "" if it runs as a script."""
    ranked: dict[tuple[int, ...], list[tuple[Source, str]]] = {}
    for source in sources:
        stem = source.path.stem
        if _OF_A_SERVER.search(source.text) or not (stem == "main" or re.search("crewai|kickoff", source.text)):
            continue
        try:
            tree = source.parse()
        except ConfigError:
            if stem == "main" or len(sources) == 1:
                raise
            continue
        usual = USUAL_FILES.index(stem) if stem in USUAL_FILES else len(USUAL_FILES)
        for rank, name in _starts_in(tree, is_main=stem == "main"):
            ranked.setdefault((rank, usual, len(source.path.parts)), []).append((source, name))
    return ranked[min(ranked)] if ranked else []


def imports_a_neighbour(source: Source) -> bool:
    """Tell whether a module imports one beside it by its bare name, as a script can."""
    names = re.findall(r"^(?:from|import) (\w+)", source.text, re.MULTILINE)
    beside = (source.path.with_name(name) for name in names if name != source.path.parent.name)
    return any(path.is_dir() or path.with_suffix(".py").is_file() for path in beside)


def split_script(tree: ast.Module) -> tuple[list[ast.stmt], list[ast.stmt]]:
    """Split a script after the imports that come before its work, and let it take itself for the main program."""
    work = next((n for n, node in enumerate(tree.body) if _does_work(node)), len(tree.body))
    imports = [n + 1 for n, node in enumerate(tree.body[:work]) if isinstance(node, ast.Import | ast.ImportFrom)]
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and _is_main_guard(node):
            node.test = ast.copy_location(ast.Constant(value=True), node.test)
    return tree.body[: max(imports, default=0)], tree.body[max(imports, default=0) :]


def _starts_in(tree: ast.Module, *, is_main: bool) -> Iterator[tuple[int, str]]:
    """Yield what a module could be started by, with a rank: a program is likelier than a part of one."""
    if is_main or _calls(tree, _KICKOFF):
        functions = {node.name for node in tree.body if isinstance(node, _FUNCTIONS) and _takes_nothing(node.args)}
        name = next((name for name in STARTS if name in functions), "")
        guarded = any(map(_is_main_guard, tree.body))
        running = re.compile("|".join([_KICKOFF.pattern, *functions & set(STARTS)]))
        if any(_calls_when_run(node, running) for node in tree.body if not _is_main_guard(node)):
            yield 0, ""  # importing it would run it
        elif name or guarded:
            yield 0, "" if guarded and name == "main" else name
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            if any(re.match(r"(\w+\.)*Flow\b", ast.unparse(base)) for base in node.bases):
                yield 1, node.name
            elif any(ast.unparse(decorator).endswith("CrewBase") for decorator in node.decorator_list):
                yield 2, node.name
        elif isinstance(node, ast.Assign) and isinstance(node.value, ast.Call):
            made = ast.unparse(node.value.func).rpartition(".")[2]
            if made in ("Crew", "Agent"):
                yield 2 if made == "Crew" else 3, ast.unparse(node.targets[0])


def _takes_nothing(parameters: ast.arguments) -> bool:
    return len(parameters.args) == len(parameters.defaults)


def _is_main_guard(node: ast.stmt) -> bool:
    return isinstance(node, ast.If) and ast.unparse(node.test) in ("__name__ == '__main__'", "'__main__' == __name__")


def _does_work(node: ast.stmt) -> bool:
    return _is_main_guard(node) or _calls_when_run(node, re.compile("|".join([_KICKOFF.pattern, "input", *STARTS])))


def _calls_when_run(node: ast.stmt, names: re.Pattern[str]) -> bool:
    return not isinstance(node, (*_FUNCTIONS, ast.ClassDef)) and _calls(node, names)


def _calls(tree: ast.AST, names: re.Pattern[str]) -> bool:
    called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return any(names.fullmatch(getattr(each, "attr", None) or getattr(each, "id", "?")) for each in called)


def _walk(files: Files, folder: Path, depth: int) -> Iterator[Path]:
    for path in files.listing(folder):
        if path.suffix == ".py" and not path.name.startswith("test_"):
            yield path
        elif depth and path.is_dir() and not (path.is_symlink() or _is_foreign(path)):
            yield from _walk(files, path, depth - 1)


def _is_foreign(folder: Path) -> bool:
    return folder.name in NOT_ITS_CODE or folder.name.startswith("_") or (folder / "pyvenv.cfg").exists()
