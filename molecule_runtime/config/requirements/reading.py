"""Brings requirements.txt, pyproject.toml and all that they name into one form. Judging a line is left to uv."""

import hashlib
import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from molecule_runtime.config.files import ConfigError, Files
from molecule_runtime.config.langgraph_json import read_manifest
from molecule_runtime.config.requirements import local, poetry
from molecule_runtime.text import encoding_of

DISTRIBUTION = "molecule-platform"
LARGEST_FILE = 32 << 20  # a lock file is often several MiB
LOCKS = ("uv.lock", "poetry.lock")
ARCHIVES = (".whl", ".zip", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
OF_DEVELOPMENT = {"package", "managed", "dev-dependencies", "default-groups", "build-backend"}  # keys of [tool.uv]
SHORT = {"-r": "--requirement", "-c": "--constraint", "-e": "--editable", "-f": "--find-links", "-i": "--index-url"}
OPTION = re.compile(r"(--[\w-]+|-\w)[\s=]*(.*)")
OURS = re.compile(r"(?:^|.*[#&]egg=)molecule[-_.]platform(?![\w.-])\s*(?:\[(.*?)\])?", re.IGNORECASE)
PLACE = re.compile(r"([\w.-]+\s*(?:\[.*?\])?\s*@\s*)?(.+?)((?:#\S*?)?(?:\[[\w\s,.-]*\])?(?:\s*;.*|\s+--hash.*)?)")


@dataclass
class Requirements:
    """What a folder asks for. Paths are relative to it, and in a line they begin with `file://${PROJECT_ROOT}`."""

    lines: list[str] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    options: list[str] = field(default_factory=list)
    extras: list[str] = field(default_factory=list)  # of the platform itself, which is on no index
    python: str = ""
    texts: dict[str, str] = field(default_factory=dict)  # by name: a lock, and the files with settings for uv
    local: dict[str, str] = field(default_factory=dict)  # by path: a file's hash, or "" if its content does not count
    problem: str = ""

    @property
    def digest(self) -> str:
        """What is the same for folders that can share an environment, or "" if this one needs none."""
        if not (self.lines or self.extras or self.problem or "pyproject.toml" in self.texts):
            return ""
        contents = [f"{name} {content}" for name, content in self.local.items() if content]
        sets = (self.lines, self.constraints, self.extras, contents)
        whole = ([sorted(set(each)) for each in sets], self.options, self.python, self.texts, self.problem)
        return hashlib.sha256(repr(whole).encode()).hexdigest()[:32]

    @property
    def variables(self) -> set[str]:
        """The names of the secrets that the lines ask for, as `${NAME}`."""
        return set(re.findall(r"\$\{(\w+)\}", "\n".join([*self.lines, *self.constraints, *self.options])))


def read_requirements(folder: Path, files: Files) -> Requirements:
    """Read a folder's requirements. What is wrong with them is their `problem`, which fails the build, not the read."""
    try:
        return _Reader(folder.resolve(), files).read()
    except ConfigError as error:
        return Requirements(problem=str(error))


class _Reader:
    def __init__(self, root: Path, files: Files) -> None:
        self.root, self.files = root, files
        self.found = Requirements()
        self.seen: set[tuple[Path, str]] = set()

    def read(self) -> Requirements:
        self._folder(self.root)
        if self.files.is_file(path := self.root / "uv.toml"):
            self.found.texts[path.name] = self._text(path)
        self._manifest()
        return self.found

    def _folder(self, folder: Path) -> None:
        if listed := self.files.is_file(path := folder / "requirements.txt"):
            self._list(path, "lines")
        if self.files.is_file(path := folder / "pyproject.toml"):
            try:
                self._project(path, listed) if folder == self.root else self._subproject(path)
            except (AttributeError, KeyError, TypeError):
                raise ConfigError("Its dependencies are not written as the standard says.", path) from None

    def _manifest(self) -> None:
        """Take in the `dependencies` of langgraph.json. A folder's own code is imported from where it lies."""
        try:
            manifest = read_manifest(self.root, self.files)
        except ConfigError:
            return  # it is reported if the folder is read as a project
        for line in manifest.packages if manifest else ():
            self._line(line, self.root)
        for name in manifest.folders if manifest else ():
            path = Path(os.path.normpath(self.root / name))
            has_setup, has_project = (self.files.is_file(path / each) for each in ("setup.py", "pyproject.toml"))
            outside = not path.is_relative_to(self.root)
            if name.endswith(ARCHIVES) or (has_setup and not has_project) or (outside and has_project):
                self._line(name, self.root)  # only installing it gives its code or its dependencies
            if path.suffix == ".txt" and self.files.is_file(path):
                self._list(path, "lines")
            elif path != self.root and not (outside and has_project):
                self._folder(path)

    def _subproject(self, path: Path) -> None:
        document = self._toml(path)
        project, tools = document.get("project", {}), document.get("tool", {})
        if tools.get("uv", {}).get("sources") or "dependencies" in project.get("dynamic", ()):
            self._line(f"./{self._name(path.parent)}", self.root)
            return
        for line in project.get("dependencies") or poetry.lines(tools.get("poetry", {})):
            self._line(line.strip(), path.parent)

    def _list(self, path: Path, kind: str) -> None:
        if self._is_new(path, kind):
            for line in _logical_lines(self._text(path)):
                self._line(line, path.parent, kind)

    def _line(self, line: str, folder: Path, kind: str = "lines") -> None:
        option = OPTION.fullmatch(line)
        name, value = (SHORT.get(option[1], option[1]), option[2].strip("\"'")) if option else ("--editable", line)
        if name == "--editable":  # installed as any other: an edit makes a new environment
            if not (ours := OURS.match(value)):
                getattr(self.found, kind).append(self._requirement(value))
            elif kind == "lines":
                self.found.extras += re.findall(r"[\w-]+", ours[1] or "")
        elif name in ("--requirement", "--constraint") and (path := _path(value, folder)):
            self._list(path, kind if name == "--requirement" else "constraints")
        elif name in ("--requirement", "--constraint"):
            getattr(self.found, kind).append(f"{name} {value}")
        elif name in ("--find-links", "--index-url", "--extra-index-url"):
            self.found.options.append(f"{name} {self._index(value, folder)}")
        elif name != "--require-hashes":  # what the worker has comes with none; those that are given are checked
            self.found.options.append(line)

    def _requirement(self, line: str) -> str:
        if not (parts := PLACE.fullmatch(line)):
            return line
        name, place, rest = parts.groups("")
        is_path = name or place.startswith((".", "/", "file:")) or re.fullmatch(r"[^\s<>=~@]+[/\\].*", place)
        if not ((is_path or place.endswith(ARCHIVES)) and (path := _path(place, self.root))):
            return line
        self._package(path)
        return f"{name}{self._url(path)}{re.sub(r'^;', ' ;', rest)}"

    def _index(self, place: str, folder: Path) -> str:
        """Take in a folder of packages that lies beside the agent. One at an absolute path is an index like any."""
        if place.startswith(("/", "file:/")) or not (path := _path(place, folder)):
            return place
        self._take(path)
        return self._url(path)

    def _project(self, path: Path, listed: bool) -> None:
        document, found = self._toml(path), self.found
        project, tools = document.get("project", {}), document.get("tool", {})
        of_poetry = tools.get("poetry", {})
        if not isinstance(dependencies := project.get("dependencies", []), list):
            raise TypeError
        lines = [*dependencies, *poetry.lines({**of_poetry, "dependencies": {}} if dependencies else of_poetry)]
        if not (lines or listed) and "dependencies" in project.get("dynamic", ()):
            lines = ["."]  # only building it tells
        if not lines:
            return
        of_uv = tools.get("uv", {}).keys() - OF_DEVELOPMENT and not all(map(OURS.match, dependencies))
        for line in filter(OURS.match, lines) if of_uv else lines:
            self._line(line.strip(), self.root)
        if of_uv:
            found.texts[path.name] = self._text(path)
            for written, source in self._sources(self.root, document).items():
                if written.startswith("/"):  # so that the copy is built
                    found.texts[path.name] = found.texts[path.name].replace(written, self._name(source))
        python = of_poetry.get("dependencies", {}).get("python", "")
        found.python = str(project.get("requires-python", "" if "|" in python else poetry.specifier(python)))
        if lock := next(filter(self.files.is_file, (self.root / name for name in LOCKS)), None):
            found.texts[lock.name] = self._text(lock)

    def _sources(self, folder: Path, document: dict[str, Any]) -> dict[str, Path]:
        """Take in the local packages that a project's `[tool.uv]` names, and return them by how they are written."""
        uv = document.get("tool", {}).get("uv", {})
        tables = [t for each in uv.get("sources", {}).values() for t in (each if isinstance(each, list) else [each])]
        written = [table["path"] for table in tables if "path" in table]
        for pattern in uv.get("workspace", {}).get("members", ()):
            written += [os.path.relpath(member, folder) for member in sorted(folder.glob(pattern.lstrip("/") or "*"))]
        sources = {each: path for each in written if (path := _path(each, folder))}
        for path in sources.values():
            self._package(path)
        for place in [*uv.get("find-links", ()), *(index["url"] for index in uv.get("index", ()))]:
            self._index(place, folder)
        return sources

    def _package(self, path: Path) -> None:
        if self._is_new(path, "package"):
            self._take(path)
            if self.files.is_file(project := path / "pyproject.toml"):
                try:
                    self._sources(path, self._toml(project))
                except (AttributeError, KeyError, TypeError):
                    raise ConfigError("Its sources are not written as uv wants them.", project) from None

    def _take(self, top: Path) -> None:
        for path in local.files_in(self.files, top):
            name = self._name(path)
            if top == self.root and local.is_only_the_agents(Path(name)):
                self.found.local.setdefault(name, "")
                continue
            try:
                with path.open("rb") as file:
                    self.found.local[name] = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError as error:
                raise ConfigError(f"The file cannot be read: {error.strerror}.", path) from None

    def _toml(self, path: Path) -> dict[str, Any]:
        try:
            return tomllib.loads(self._text(path))
        except tomllib.TOMLDecodeError as error:
            raise ConfigError(f"This is not TOML: {error}.", path) from None

    def _text(self, path: Path) -> str:
        content = self.files.content(path, LARGEST_FILE)
        text = content.decode(encoding_of(content), "replace")  # an odd letter can only be in a comment
        return re.sub(r"\r\n?", "\n", text.replace("\ufeff", ""))

    def _is_new(self, path: Path, kind: str) -> bool:
        new = (path, kind) not in self.seen
        self.seen.add((path, kind))
        return new

    def _name(self, path: Path) -> str:
        return os.path.relpath(path, self.root)

    def _url(self, path: Path) -> str:
        return f"file://${{PROJECT_ROOT}}/{quote(self._name(path), safe='/+')}"


def _logical_lines(text: str) -> Iterator[str]:
    uncommented = re.sub(r"(^|[^\S\n])#.*", "", text.replace("\u200b", ""), flags=re.MULTILINE)
    for line in re.sub(r"\\[^\S\n]*(\n|\Z)", " ", uncommented).split("\n"):
        if words := line.split():
            yield " ".join(words)


def _path(place: str, folder: Path) -> Path | None:
    """Return the path that a file URL or a plain path names, or None for any other address."""
    place = re.sub(r"^(file:/*)?\$\{PROJECT_ROOT\}", ".", place)
    if place.startswith("file:"):
        place = unquote(re.sub(r"^file:(//(localhost)?)?", "", place))
    elif re.match(r"[\w+]+://|\$\{", place):
        return None
    return Path(os.path.normpath(folder / place.replace("\\", "/")))
