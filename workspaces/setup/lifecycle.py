"""Creating, changing and deleting workspaces."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import ProtectedError, RestrictedError
from django.db.models.functions import Now

from molecule_runtime.text import clean
from workspaces.errors import Conflict, Refused
from workspaces.infrastructure import outbound
from workspaces.models import Workspace
from workspaces.setup import configuration, versions
from workspaces.setup import secrets as vault
from workspaces.state import events, signals, status, tree

COLUMNS = ("config_path", "live_version", "max_concurrent_tasks", "tier", "budget_limit")


class HasChildren(Conflict):
    pass


def create(
    *,
    parent_id: UUID | None = None,
    secrets: Mapping[str, str] | None = None,
    external: bool = False,
    url: str = "",
    delivery_mode: str = "",
    any_runtime: bool = False,
    **fields: Any,
) -> Workspace:
    """Create a workspace. `fields` are COLUMNS, or keys of config.yaml (name, model…), which then win over the file.

    A configuration that cannot be read is refused. One that fails preflight makes a `failed` workspace, which
    comes online as soon as the missing secret is set. With `any_runtime`, so does an unknown runtime.
    """
    workspace = Workspace()
    _assign(workspace, {**fields, "runtime": "external"} if external else fields)
    configuration.read(workspace, any_runtime=any_runtime)
    if workspace.external or url:
        set_address(workspace, url, delivery_mode)
    if workspace.url and settings.OPEN_REGISTRATION_S:
        workspace.registration_open_until = Now() + timedelta(seconds=settings.OPEN_REGISTRATION_S)
    with transaction.atomic():
        tree.lock()
        workspace.parent = tree.check_room(parent_id) if parent_id else None
        workspace.save(force_insert=True)
        vault.write(workspace.id, secrets or {})
        workspace.problems = configuration.problems(workspace)
        workspace.save(update_fields=["problems"])
        status.set_initial(workspace)
    workspace.refresh_from_db()
    return workspace


@transaction.atomic
def update(workspace_id: UUID, *, any_runtime: bool = False, **fields: Any) -> Workspace:
    """Change what `create` takes, all or nothing. A key of config.yaml set to None falls back to the file's value."""
    if "parent_id" in fields:
        tree.lock()
    workspace = Workspace.objects.find(workspace_id, lock=True)
    if "parent_id" in fields:
        tree.move(workspace, fields.pop("parent_id"))
    if "url" in fields or "delivery_mode" in fields:
        set_address(workspace, fields.pop("url", workspace.url), fields.pop("delivery_mode", ""))
    secrets_changed = vault.write(workspace_id, fields.pop("secrets", None) or {})
    old_card, old_version = configuration.card(workspace, ""), workspace.live_version
    _assign(workspace, fields)
    reread = "config_path" in fields or fields.keys() - COLUMNS
    spec_changed = reread and configuration.read(workspace, any_runtime=any_runtime)
    workspace.validate()
    if version_changed := workspace.live_version != old_version:
        versions.keep_spec(workspace_id, workspace.live_version)
    workspace.save(update_fields=[*COLUMNS, *configuration.READ, "overrides", "url", "delivery_mode"])
    if version_changed:
        _begin_version(workspace)
    if secrets_changed or (spec_changed and not version_changed):
        configuration.revise(workspace, "Its configuration changed.")
    if spec_changed or secrets_changed:
        configuration.announce_card(workspace, old_card, "Its configuration changed.")
    return workspace


@transaction.atomic
def restart(workspace_id: UUID) -> Workspace:
    """Read its folder again and replace its runners. If the folder is broken, the last good spec is restarted."""
    try:
        configuration.reload(workspace_id)
    except Refused as error:
        Workspace.objects.filter(pk=workspace_id).update(warnings=[clean(str(error))])
    status.restart(workspace_id)
    return Workspace.objects.find(workspace_id)


@transaction.atomic
def delete(workspace_id: UUID, *, with_descendants: bool = False, purge: bool = False) -> int:
    """Remove it, and return how many descendants went with it. `purge` also erases their history, now or later."""
    tree.lock()
    descendants = tree.descendants(workspace_id)
    if descendants and not with_descendants:
        raise HasChildren("Deleting this workspace would also delete its descendants.")
    if not (purge and Workspace.objects.filter(pk=workspace_id, status=Workspace.Status.REMOVED).exists()):
        status.remove(workspace_id)
    if purge:
        try:
            for doomed in reversed([workspace_id, *tree.descendants(workspace_id, removed=True)]):
                Workspace.objects.filter(pk=doomed).delete()
        except (ProtectedError, RestrictedError):
            raise Conflict("Other records still refer to this workspace; delete it without purging.") from None
    return len(descendants)


def set_address(workspace: Workspace, url: str, delivery_mode: str = "") -> None:
    """Set on the instance where an external agent is, and so how its work reaches it."""
    if not workspace.external:
        if url or delivery_mode:
            raise Refused("Only an external workspace has a url or a delivery_mode.")
        return
    url = clean(url).strip()
    reachable = outbound.is_http(url)
    if delivery_mode == Workspace.DeliveryMode.PUSH and not reachable:
        raise Refused("Delivery by push needs an http or https url.")
    if reachable and url != workspace.url:
        outbound.check(url)
    if delivery_mode or url != workspace.url or not workspace.delivery_mode:
        workspace.delivery_mode = delivery_mode or ("push" if reachable else "poll")
    workspace.url = url
    workspace.validate()


def _begin_version(workspace: Workspace) -> None:
    """Begin a new revision that, unlike other changes, concerns only the work that has yet to begin."""
    workspace.revision += 1
    workspace.backoff_until = None
    workspace.save(update_fields=["revision", "backoff_until"])
    version = workspace.live_version or None
    reason = f"Version {version[: versions.SHORT]} went live." if version else "It is no longer deployed."
    events.record("WORKSPACE_CONFIGURED", workspace.id, reason=reason, revision=workspace.revision, version=version)
    signals.version_changed.send(Workspace, workspace=workspace)
    configuration.check(workspace)


def _assign(workspace: Workspace, fields: Mapping[str, Any]) -> None:
    path = str(fields.get("config_path", workspace.config_path) or "")
    if path != workspace.config_path and "live_version" not in fields:
        if path.startswith(versions.PREFIX):
            raise Refused("config_path: Only a deploy or a rollback puts a workspace on a version.")
        workspace.live_version = ""
    for name, value in clean(dict(fields)).items():
        if name in COLUMNS:
            setattr(workspace, name, str(value or "") if name == "config_path" else value)
        elif value is None:
            workspace.overrides.pop(name, None)
        else:
            workspace.overrides[name] = value
