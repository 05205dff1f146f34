"""Encrypted environment variables. A `workspace_id` of None means the global ones, which every workspace inherits."""

import contextlib
import re
from collections.abc import Mapping
from uuid import UUID

from django.db import transaction
from django.db.models import F
from django.db.models.functions import Now

from molecule_runtime.spec import VARIABLE_NAME
from molecule_runtime.text import Masker, clean, preview, to_mask
from workspaces.errors import NotFound, Refused, TooLarge
from workspaces.infrastructure import cipher, sql
from workspaces.models import Secret, Workspace
from workspaces.setup import configuration
from workspaces.state import tree

KEY = re.compile(VARIABLE_NAME)
LONGEST_VALUE = 100_000  # Linux starts no program with a variable over 128 KiB

# `Secret.objects.in_force`, prepared: through the ORM it was a quarter of the cost of firing a schedule.
_IN_FORCE = """
SELECT DISTINCT ON (key) key, ciphertext FROM workspaces_secret
WHERE workspace_id = %(id)s OR workspace_id IS NULL ORDER BY key, workspace_id NULLS LAST
"""


def values(workspace_id: UUID) -> dict[str, str]:
    """Return the workspace's own secrets over the global ones. Raises `cipher.Unreadable` if a key has been lost."""
    return Secret.objects.in_force(workspace_id).decrypted()


def masker(workspace_id: UUID) -> Masker:
    """Return a function that hides the workspace's secrets in text that is about to be stored."""
    readable = {}
    for secret in sql.execute(_IN_FORCE, {"id": workspace_id}):
        with contextlib.suppress(cipher.Unreadable):
            readable[secret.key] = cipher.decrypt(secret.ciphertext, secret.key)
    return Masker(to_mask(readable))


@transaction.atomic
def store(workspace_id: UUID | None, secrets: Mapping[str, str]) -> None:
    """Set these, and keep the others. Setting a secret to the value that it has replaces no runner."""
    affected = _lock(workspace_id)
    if changed := write(workspace_id, secrets):
        _revise(affected, workspace_id, changed)


@transaction.atomic
def delete(workspace_id: UUID | None, key: str) -> None:
    affected = _lock(workspace_id)
    deleted, _ = Secret.objects.filter(workspace=workspace_id, key=key).delete()
    if not deleted:
        raise NotFound(f"There is no secret {preview(key)}.")
    _revise(affected, workspace_id, {key})


def write(workspace_id: UUID | None, secrets: Mapping[str, str]) -> set[str]:
    """Write the rows and return the keys that changed, for a caller that runs preflight itself."""
    changed = set()
    for key, value in clean(dict(secrets)).items():
        if not KEY.fullmatch(key):
            raise Refused(f"The secret's key {preview(key)!r} is not the name of an environment variable.")
        if len(value.encode()) > LONGEST_VALUE:
            raise TooLarge(f"The secret {key} is longer than {LONGEST_VALUE} bytes.")
        with contextlib.suppress(Secret.DoesNotExist, cipher.Unreadable):
            if Secret.objects.get(workspace=workspace_id, key=key).value == value:
                continue
        fresh = {"ciphertext": cipher.encrypt(value), "updated_at": Now()}
        Secret.objects.update_or_create(workspace_id=workspace_id, key=key, defaults=fresh)  # type: ignore[misc]
        changed.add(key)
    return changed


@transaction.atomic
def rerun_failed_preflight() -> None:
    """Check the workspaces that have problems again, since they may have lacked only a key that is now known."""
    for workspace in _lock(None):
        if workspace.problems:
            configuration.check(workspace)


def _lock(workspace_id: UUID | None) -> list[Workspace]:
    """Lock the workspaces whose runners hold these secrets. External agents fetch their own."""
    if workspace_id:
        return [Workspace.objects.find(workspace_id, lock=True)]
    tree.lock()  # or a workspace that is being created would miss the change
    return list(Workspace.objects.live().exclude(runtime="external").order_by("id").select_for_update(no_key=True))


def _revise(workspaces: list[Workspace], workspace_id: UUID | None, keys: set[str]) -> None:
    for workspace in workspaces:
        shadowed = set() if workspace_id else set(workspace.secrets.values_list("key", flat=True))
        if effective := keys - shadowed:
            configuration.revise(workspace, f"Secrets changed: {', '.join(sorted(effective))}.")
            Workspace.objects.filter(pk=workspace.id).update(secrets_revision=workspace.revision)
    if workspace_id is None:
        # `molecule-runtime` pulls its secrets again at a new revision. One statement, for there may be thousands.
        external = Workspace.objects.live().filter(runtime="external")
        external.update(revision=F("revision") + 1, secrets_revision=F("revision") + 1)
