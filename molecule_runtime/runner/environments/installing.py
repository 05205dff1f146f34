"""Runs uv on a copy of an agent's requirements, so that nothing is written in its folder."""

import os
import platform
import re
import shutil
import subprocess
import tomllib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import uv
from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import InvalidSpecifier, SpecifierSet
from packaging.utils import canonicalize_name

from molecule_runtime.config.requirements import DISTRIBUTION, LOCKS, Requirements
from molecule_runtime.kernel.ending import Mendable, Unavailable
from molecule_runtime.runner.environments.index import TRUE

PROGRESS = re.compile(r"\s*(Resolved|Downloading|Updating|Building|Installed) ")
PASSING = re.compile(
    r"^\W*(?:cause|Caused by)?\W*(?:tcp connect error|dns error|operation timed out|connection (?:closed|reset|error)"
    r"|error (?:reading a|decoding response) body|request or response body error|tunnel error"
    r"|HTTP status (?:server error|client error \((?:408|429))|Failed to download distribution due to network timeout"
    r"|(?:fatal: unable to access|ssh:) .*(?:Could not resolve|Failed to connect|Couldn't connect|timed out|error: 5))",
    re.IGNORECASE | re.MULTILINE,
)
POSITION = re.compile(r"(\w+\.txt):(\d+):\d+")
PYPI = re.compile(r"--index-url https://pypi\.(python\.)?org/simple/?")


def say(news: str) -> None:
    """Report progress to the worker."""
    print(news, flush=True)


class Installer:
    def __init__(
        self, wanted: Requirements, folder: Path, python: Path, scratch: Path, secrets: Mapping[str, str]
    ) -> None:
        self.wanted, self.python, self.scratch = wanted, python, scratch
        self.copy = scratch / "copy" / folder.relative_to("/")  # as deep as the folder, so that `../` leads to a copy
        self.values = {**secrets, "PROJECT_ROOT": quote(str(self.copy))}
        # A cache that builds shared would let one package's setup.py change what other agents install.
        self.env = os.environ | {"UV_CACHE_DIR": str(scratch / "cache"), "UV_PYTHON_DOWNLOADS": "never"}
        self.overrides: list[str] = []
        self._written: dict[str, list[str]] = {}
        self._copy_files(folder)
        self.lines, self.constraints = wanted.lines, [*wanted.constraints, *_locked(wanted)]
        self.options = [option for option in wanted.options if not PYPI.fullmatch(option)]  # that is, the worker's
        for name, _, place in (option.partition(" ") for option in self.options):
            if name == "--index-url":  # it wins over the worker's, as with pip
                self.env |= {"UV_DEFAULT_INDEX": self._expand(place), "UV_INDEX_URL": "", "UV_NO_INDEX": ""}

    def install(self, also: Iterable[object] = ()) -> None:
        """Install the requirements, and these beside them. Raises `Mendable` or `Unavailable` with uv's message."""
        argv = [uv.find_uv_bin(), "pip", "install", "--python", str(self.python), "--color=never"]
        argv += ["--compile-bytecode", "--no-editable", "--excludes", self._file("excludes.txt", [DISTRIBUTION])]
        argv += ["-r", self._file("requirements.txt", [*self.options, *self.lines, *map(str, also)])]
        argv += ["-c", self._file("constraints.txt", self.constraints)] if self.constraints else []
        argv += ["--overrides", self._file("overrides.txt", self.overrides)] if self.overrides else []
        argv += ["-r", "pyproject.toml"] if "pyproject.toml" in self.wanted.texts else []
        argv += ["--no-index"] if self.env.get("UV_NO_INDEX", "").lower() in TRUE else []
        env, said = {name: value for name, value in self.env.items() if value}, ""
        with subprocess.Popen(
            argv, cwd=self.copy, env=env, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as process:
            for line in (self._as_written(raw.decode(errors="replace")) for raw in process.stdout or ()):
                if not said and PROGRESS.match(line):
                    say(line.strip())
                elif said or line.lstrip().startswith(("error", "\N{MULTIPLICATION SIGN}", "thread")):
                    said += line
        if process.returncode < 0:
            raise Unavailable(f"uv was killed by signal {-process.returncode}.")
        if process.returncode:
            why = said.strip().removeprefix("error: ") or f"uv exited with status {process.returncode}."
            raise (Unavailable if PASSING.search(said) else Mendable)(why)

    @property
    def named(self) -> list[Requirement]:
        """The packages that the agent's files name."""
        lines = (*self.wanted.lines, *self.wanted.constraints, *_dependencies(self.wanted))
        return [need for line in lines if (need := _parse(line))]

    def unpin(self, names: Collection[str]) -> None:
        """Leave out the lock, and the versions that the agent names for these packages."""

        def unpinned(line: str) -> str:
            if not ((need := _parse(line)) and canonicalize_name(need.name) in names):
                return line
            need.specifier = SpecifierSet()
            return str(need)

        self.lines = list(map(unpinned, self.wanted.lines))
        self.constraints = list(map(unpinned, self.wanted.constraints))
        if text := self.wanted.texts.get("pyproject.toml"):
            for line in _dependencies(self.wanted):
                text = re.sub(f"([\"']){re.escape(line)}\\1", f"'''{unpinned(line)} '''", text)
            (self.copy / "pyproject.toml").write_text(text)

    def _copy_files(self, folder: Path) -> None:
        self.copy.mkdir(parents=True)
        for name in self.wanted.local:
            (copy := Path(os.path.normpath(self.copy / name))).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(folder / name, copy)
            copy.chmod(copy.stat().st_mode | 0o200)
        for name, text in self.wanted.texts.items():
            (self.copy / name).write_text(text)

    def _file(self, name: str, lines: list[str]) -> str:
        self._written[name] = lines
        (path := self.scratch / name).write_text("".join(f"{self._expand(line)}\n" for line in lines))
        return str(path)

    def _expand(self, line: str) -> str:
        return re.sub(r"\$\{(\w+)\}", lambda found: self.values.get(found[1], found[0]), line)

    def _as_written(self, message: str) -> str:
        """Name the agent's files in uv's words, and not their copies."""
        for scratch in (str(self.scratch), quote(str(self.scratch)), os.path.relpath(self.scratch, self.copy)):
            message = message.replace(f"{scratch}/copy", "").replace(f"{scratch}/", "")
        return POSITION.sub(self._quote_line, message)

    def _quote_line(self, position: re.Match[str]) -> str:
        """Quote the line that uv points at, since its number is not that in the agent's own file."""
        lines = self._written.get(position[1], [])[int(position[2]) - 1 :]
        return f"the line `{lines[0]}`" if lines else position[0]


def check_python(wanted: str, *, strictly: bool) -> None:
    """Refuse a Python that does not fit, or only say so: `uv init` asks for whichever its user happens to have."""
    try:
        fits = SpecifierSet(wanted).contains(version := platform.python_version().rstrip("+"), prereleases=True)
    except InvalidSpecifier:
        raise Mendable(f"pyproject.toml asks for Python {wanted!r}, which is no range of versions.") from None
    if not fits:
        why = f"pyproject.toml asks for Python {wanted}, and the worker runs Python {version}."
        if strictly:
            raise Mendable(why)
        say(why)


def _locked(wanted: Requirements) -> list[str]:
    """Return the versions in uv.lock or poetry.lock as constraints, unless the requirements have moved on since."""
    if not (name := next((name for name in LOCKS if name in wanted.texts), None)):
        return []
    try:
        packages = tomllib.loads(wanted.texts[name]).get("package", [])
        packages = [p for p in packages if p.get("source", {}).keys() <= {"registry"} or _of_an_index(p["source"])]
        versions = [(canonicalize_name(p["name"]), p["version"], p.get("resolution-markers")) for p in packages]
    except (ValueError, AttributeError, KeyError, TypeError) as error:
        raise Mendable(f"{name} cannot be read: {error}") from None
    for line in [*wanted.lines, *_dependencies(wanted)]:
        with suppress(InvalidRequirement):
            need = Requirement(line)
            locked = [version for package, version, _ in versions if package == canonicalize_name(need.name)]
            if locked and not any(need.specifier.contains(version, prereleases=True) for version in locked):
                say(f"{name} is not used, since it does not have {need}")
                return []
    names = [package for package, _, _ in versions]
    return [
        f"{package}=={version}" + (f" ; {' or '.join(f'({marker})' for marker in markers)}" if markers else "")
        for package, version, markers in versions
        if markers or names.count(package) == 1
    ]


def _dependencies(wanted: Requirements) -> list[str]:
    """List the dependencies of a pyproject.toml that uv reads for itself."""
    return list(tomllib.loads(wanted.texts.get("pyproject.toml", "")).get("project", {}).get("dependencies", ()))


def _parse(line: str) -> Requirement | None:
    try:
        return Requirement(line.partition(" --hash")[0])
    except InvalidRequirement:
        return None


def _of_an_index(source: Mapping[str, str]) -> bool:
    return source.get("type") == "legacy"  # Poetry's word for any but PyPI
