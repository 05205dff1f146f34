"""Stores versions, and fetches them by their hash into this machine's cache.

What is stored of a deployed workspace names its files as `version:HASH/path`, which means the same on every machine.
"""

import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import UUID

from django.conf import settings
from django.core.files import File
from django.core.files.storage import default_storage
from django.db.models.functions import Now

from molecule_runtime.config import ConfigError, Loaded, load_spec
from molecule_runtime.runner import cache
from molecule_runtime.spec import AgentSpec
from workspaces.errors import Refused
from workspaces.infrastructure.storage import StorageError
from workspaces.infrastructure.threads import release_connection
from workspaces.models import Archive, PastSpec, Workspace
from workspaces.setup import archives

PREFIX = "version:"
SHORT = 12  # the characters of a hash that people are shown
CACHED_UNUSED_S = 24 * 3600  # other stacks may share the cache, so what this one does not know may be in use


class Unfetchable(Refused):
    """A version cannot be had on this machine until a person has mended something."""

    status_code = 503

    def __init__(self, version: str, why: str) -> None:
        super().__init__(f"The version {version[:SHORT]} cannot be fetched: {why}.")


def store(content: IO[bytes]) -> str:
    """Check an uploaded archive, store it, and return its version. That mends a copy that was lost or damaged."""
    with _scratch() as unpacked:
        version = archives.unpack(content, unpacked, settings.MAX_VERSION_BYTES)
        _publish(unpacked, version)
    archive, _ = Archive.objects.update_or_create({"uploaded_at": Now()}, version=version)
    release_connection()
    content.seek(0)
    default_storage.save(archive.path, File(content))
    prune_cache()
    return version


def fetch(version: str) -> Path:
    """Return the version's folder on this machine. It appears there whole and verified, or not at all.

    Raises `Unfetchable`, or the storage's `StorageError`.
    """
    folder = _folder(version)
    with suppress(OSError):
        os.utime(folder)  # it is in use
    if os.access(folder, os.F_OK):
        return folder
    release_connection()
    try:
        with _scratch() as unpacked, default_storage.open(Archive(version).path) as content:
            if archives.unpack(content, unpacked) != version:
                raise Refused("The archive has another hash.")
            _publish(unpacked, version)
    except Refused:
        raise Unfetchable(version, "its archive in the storage is damaged; deploy the same files again") from None
    except FileNotFoundError:
        raise Unfetchable(version, "it is not in the storage, which web and workers must share") from None
    except StorageError:
        raise
    except OSError as error:
        raise Unfetchable(version, f"the cache {cache.folder()} cannot take it ({error.strerror})") from error
    prune_cache()
    return folder


def prune_cache() -> None:
    """Delete from this machine the versions that are no longer stored, and what a killed process has left."""
    with suppress(OSError):
        since = time.time() - CACHED_UNUSED_S
        unused = {path.name: path for path in _folder("").iterdir() if path.lstat().st_mtime < since}
        for name in unused.keys() - set(Archive.objects.filter(version__in=unused).values_list("version", flat=True)):
            shutil.rmtree(unused[name].rename(_folder(f".{uuid.uuid4().hex}")))  # never half there under its hash


def load(workspace: Workspace) -> Loaded:
    """Read a deployed workspace's files and overrides. No agent code runs."""
    version = workspace.live_version
    fetch(version)
    try:
        spec, warnings = load_spec(local_path(workspace.config_path), workspace.overrides)
    except ConfigError as error:
        raise Refused(relative(str(error), version)) from error
    spec.missing_prompts = [relative(text, version) for text in spec.missing_prompts]
    return Loaded(_with_paths(spec, stored_path), [relative(text, version) for text in warnings])


def spec_on(workspace: Workspace, version: str | None) -> AgentSpec:
    """Return the spec for work that began on this version. None stands for work that has not begun."""
    if version in (None, workspace.live_version) or not (past := workspace.past_specs.filter(version=version).first()):
        return workspace.agent_spec
    return AgentSpec.model_validate(past.spec)


def keep_spec(workspace_id: UUID, successor: str) -> None:
    """Keep the stored spec of a workspace that is about to go on to another version. The caller holds its lock."""
    workspace = Workspace.objects.find(workspace_id)
    kept: dict[str, Any] = {name: getattr(workspace, name) for name in ("spec", "route", "ceiling_seconds")}
    PastSpec.objects.filter(workspace=workspace, version__in=[workspace.live_version, successor]).delete()
    PastSpec.objects.create(workspace=workspace, version=workspace.live_version, **kept)


def local_spec(spec: AgentSpec) -> AgentSpec:
    """Return a stored spec with this machine's paths."""
    return _with_paths(spec, local_path)


def local_path(stored: str) -> str:
    return str(_folder(stored.removeprefix(PREFIX))) if stored.startswith(PREFIX) else stored


def stored_path(local: str) -> str:
    cached = f"{_folder('')}/"
    return PREFIX + local.removeprefix(cached) if local.startswith(cached) else local


def relative(message: str, version: str) -> str:
    """Return the message with the version's files named as their author knows them."""
    folder = str(_folder(version))
    return message.replace(f"{folder}/", "").replace(f"{folder}: ", "").replace(folder, f"version {version[:SHORT]}")


def _with_paths(spec: AgentSpec, convert: Callable[[str], str]) -> AgentSpec:
    spec = spec.model_copy(update={"config_path": convert(spec.config_path)}, deep=True)
    for skill in spec.skills:
        skill.folder = convert(skill.folder)
        for script in skill.scripts:
            script.path = convert(script.path)
    return spec


def _folder(name: str) -> Path:
    return cache.folder() / "versions" / name


@contextmanager
def _scratch() -> Iterator[Path]:
    cache.folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    _folder("").mkdir(exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".", dir=_folder("")))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _publish(unpacked: Path, version: str) -> None:
    """Give the folder its name, unless a rival has been quicker."""
    if not _folder(version).exists():
        for path in (Path(parent, name) for parent, _, names in os.walk(unpacked) for name in names):
            if not path.is_symlink():
                with path.open("rb") as file:
                    os.fsync(file.fileno())  # or a power cut could leave empty files under a good name
    try:
        unpacked.rename(_folder(version))
    except OSError:
        os.utime(_folder(version))
