"""The packages of the worker: which it has, which a runner needs, and how an environment comes to find them."""

import functools
import hashlib
import re
import shlex
import shutil
import site
import sys
import sysconfig
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import VERSION_PATTERN

import molecule_runtime
from molecule_runtime.config.requirements import DISTRIBUTION

# Of the platform's dependencies, those that a runner imports. The others cannot be in an agent's way.
OF_A_RUNNER = {"a2a-sdk", "anthropic", "certifi", "docstring-parser", "genai-prices", "h11", "httpx", "mcp", "openai"}
OF_A_RUNNER |= {"json5", "pathspec", "psutil", "pydantic", "pydantic-ai-slim", "pyyaml", "uvicorn"}
IMPORT_ROOT = str(Path(molecule_runtime.__file__).parents[1])
PYTHON = "worker-python"  # in an environment's bin: starts the worker's own interpreter


@functools.cache
def fingerprint() -> str:
    """Return what differs between workers that cannot share an environment."""
    names = sorted(path.name for folder in _folders() for path in Path(folder).glob("*-info"))
    return hashlib.sha256(repr((sys.version, sys.prefix, IMPORT_ROOT, names)).encode()).hexdigest()


def of_a_runner() -> list[Requirement]:
    return [need for need in _declared() if not need.marker and canonicalize_name(need.name) in OF_A_RUNNER]


def of_extras(extras: Iterable[str]) -> list[Requirement]:
    """List what these extras of the platform install."""
    needs = [n for extra in extras for n in _declared() if n.marker and n.marker.evaluate({"extra": extra})]
    return [Requirement(str(need).partition(";")[0]) for need in needs]


def has(need: Requirement) -> bool:
    return any(True for _ in metadata.distributions(name=need.name, path=_folders()))


def declare(packages: Path) -> list[Path]:
    """Put the metadata of the worker's packages in an environment, and return the folders that hold it.

    uv takes them for installed: it keeps those that fit without a download, and replaces the others.
    """
    declared: dict[str, Path] = {}
    for package in metadata.distributions(path=_folders()):
        fields = package.metadata
        name, version = canonicalize_name(fields["Name"] or "").replace("-", "_"), fields["Version"] or ""
        if name and name not in declared and re.fullmatch(VERSION_PATTERN, version, re.VERBOSE | re.IGNORECASE):
            lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
            lines += [f"Requires-Dist: {need}" for need in package.requires or ()]
            lines += [f"Provides-Extra: {extra}" for extra in fields.get_all("Provides-Extra", ())]
            (folder := packages / f"{name}-{version}.dist-info").mkdir()
            (folder / "METADATA").write_text("\n".join(lines) + "\n")
            (folder / "RECORD").write_text(f"{folder.name}/METADATA,,\n{folder.name}/RECORD,,\n")
            declared[name] = folder
    return list(declared.values())


def is_replaced(declared: Path) -> bool:
    return not declared.exists() or (declared / "INSTALLER").exists()


def link(packages: Path, scripts: Path) -> None:
    """Let an environment find the worker's packages and scripts behind its own, and this very copy of the runner."""
    shutil.rmtree(packages / molecule_runtime.__name__, ignore_errors=True)
    lines = [f"import sys; sys.path.append({IMPORT_ROOT!a})"]
    lines += [f"import site; site.addsitedir({folder!a})" for folder in _folders()]  # which reads their .pth files too
    (packages / "00-worker.pth").write_text("\n".join(lines) + "\n")  # read first, since the others may import
    _script(scripts / PYTHON, sys.executable)
    for script in Path(sysconfig.get_path("scripts")).glob("*"):
        if (own := scripts / script.name).exists() or not shutil.which(script):
            continue
        if _is_python(script):  # it must see the agent's packages
            _script(own, scripts / "python", script)
        else:
            own.symlink_to(script)


def _is_python(script: Path) -> bool:
    try:
        with script.open("rb") as file:
            return bool(re.match(rb"#!(/bin/sh\n'''exec' )?[^\n]*python", file.read(1024)))
    except OSError:
        return False


def _script(path: Path, *command: str | Path) -> None:
    path.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    path.chmod(0o755)


def _folders() -> list[str]:
    return [folder for folder in sys.path if folder in (*site.getsitepackages(), site.USER_SITE)]


@functools.cache
def _declared() -> list[Requirement]:
    found = next(iter(metadata.distributions(name=DISTRIBUTION)), None)
    return [Requirement(line) for line in (found and found.requires) or ()]
