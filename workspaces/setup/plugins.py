"""Plugins of a workspace. A managed one loads them from their folders; an external one downloads them and reports."""

import io
import os
import tarfile
from pathlib import Path
from uuid import UUID

from django.conf import settings
from django.db import transaction

from molecule_runtime.config import Files
from molecule_runtime.config.plugins import find_plugin
from molecule_runtime.text import preview
from workspaces.errors import NotFound, Refused, TooLarge
from workspaces.models import Workspace
from workspaces.setup import configuration, versions
from workspaces.state import events


def name_in(source: str) -> str:
    scheme, _, name = source.rpartition("://")
    if scheme not in ("", "local"):
        raise Refused(
            f"Plugins come only from local://<name>, not from {preview(source)}. "
            "Put its folder in PLUGINS_DIR, or in plugins/ of the workspace's own folder."
        )
    return name


def archive(workspace: Workspace, name: str) -> bytes:
    """Return a gzipped tar with the plugin's files at its root. Links are left out, since they could lead anywhere."""
    folder, packed, size = _folder(workspace, name), io.BytesIO(), 0
    with tarfile.open(fileobj=packed, mode="w:gz", compresslevel=6) as tar:
        for parent, subfolders, names in os.walk(folder):
            subfolders[:] = sorted(set(subfolders) - {".git"})
            for path in (Path(parent, each) for each in sorted(names)):
                if path.is_symlink() or not path.is_file():
                    continue
                entry, status = tarfile.TarInfo(str(path.relative_to(folder))), path.stat()
                if (size := size + status.st_size + tarfile.BLOCKSIZE) > settings.MAX_FILE_BYTES:
                    raise TooLarge(f"The plugin {name} is larger than {settings.MAX_FILE_BYTES} bytes.")
                content = path.read_bytes()
                entry.size, entry.mode, entry.mtime = len(content), status.st_mode & 0o755, int(status.st_mtime)
                tar.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


@transaction.atomic
def install(workspace_id: UUID, name: str) -> None:
    workspace = Workspace.objects.find(workspace_id, lock=True)
    _folder(workspace, name)
    if not workspace.external and name not in _set_override(workspace, name, name).agent_spec.plugins:
        raise Refused(f"The plugin {name} is not for the runtime {workspace.runtime}.")
    events.record("PLUGIN_INSTALLED", workspace_id, plugin=name)


@transaction.atomic
def uninstall(workspace_id: UUID, name: str) -> None:
    workspace = Workspace.objects.find(workspace_id, lock=True)
    if not workspace.external:
        if name not in (*workspace.agent_spec.plugins, *workspace.overrides.get("plugins", ())):
            raise NotFound(f"The plugin {preview(name)} is not installed.")
        _set_override(workspace, name, f"!{name}")  # its config.yaml may name it too
    events.record("PLUGIN_UNINSTALLED", workspace_id, plugin=name)


def _set_override(workspace: Workspace, name: str, entry: str) -> Workspace:
    entries = workspace.overrides.get("plugins", [])
    if entry not in entries[-1:]:
        workspace.overrides["plugins"] = [*(other for other in entries if other.lstrip("!-") != name), entry]
        workspace.save(update_fields=["overrides"])
    return configuration.reload(workspace.id, "Its plugins changed.")


def _folder(workspace: Workspace, name: str) -> Path:
    if workspace.live_version:
        versions.fetch(workspace.live_version)
    if folder := find_plugin(Files(), name, versions.local_path(workspace.config_path)):
        return folder
    raise NotFound(f"There is no plugin {preview(name)} in PLUGINS_DIR or in the workspace's own plugins/.")
