"""Workspace tokens: 256 random bits, shown once, so that a plain SHA-256 is enough to keep them by."""

import hashlib
from secrets import token_urlsafe
from uuid import UUID

from django.db import transaction
from django.db.models.functions import Now
from django.utils.crypto import salted_hmac

from workspaces.errors import NotFound, TooMany
from workspaces.infrastructure import sql
from workspaces.models import Token, Workspace
from workspaces.state import events

MAX_LIVE = 50

# `last_used_at` is right to five minutes, so that most requests write nothing.
_USE = """
WITH token AS (
    SELECT id, workspace_id, last_used_at FROM workspaces_token
    WHERE digest = %(digest)s AND revoked_at IS NULL AND workspace_id IS NOT NULL
), touched AS (
    UPDATE workspaces_token SET last_used_at = now()
    WHERE id = (SELECT id FROM token WHERE last_used_at IS NULL OR last_used_at < now() - interval '5 minutes')
)
SELECT id, workspace_id FROM token
"""


@transaction.atomic
def issue(workspace_id: UUID) -> str:
    """Return a new token. The first one closes the workspace's open registration."""
    workspace = Workspace.objects.find(workspace_id, lock=True)
    if workspace.tokens.filter(revoked_at=None).count() >= MAX_LIVE:
        raise TooMany(f"{workspace.name} has {MAX_LIVE} live tokens; revoke one first.")
    text = token_urlsafe(32)
    workspace.tokens.create(digest=_digest(text), prefix=text[:8])
    Workspace.objects.filter(pk=workspace_id).update(registration_open_until=None)
    return text


@transaction.atomic
def revoke(workspace_id: UUID, token_id: UUID) -> None:
    if not Token.objects.filter(pk=token_id, workspace=workspace_id, revoked_at=None).update(revoked_at=Now()):
        raise NotFound(f"This workspace has no live token {token_id}.")
    events.record("WORKSPACE_TOKEN_REVOKED", workspace_id, token_id=token_id)


def use(text: str) -> tuple[UUID, UUID] | None:
    """Return the ids of a live token and of its workspace, and note that it was used."""
    rows = sql.execute(_USE, {"digest": _digest(text)})
    return (rows[0].id, rows[0].workspace_id) if rows else None


def inbound_secret(workspace_id: UUID) -> str:
    """Return the bearer that the platform sends to an external agent, by which the agent knows who is calling."""
    return salted_hmac("molecule.inbound", str(workspace_id), algorithm="sha256").hexdigest()


def outlived_its_workspace(text: str) -> bool:
    tokens = Token.objects.filter(digest=_digest(text))
    return tokens.exclude(workspace__in=Workspace.objects.live()).exists()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
