"""Prunes the versions that are not live, not among the last few, and not those of open work."""

from collections import defaultdict
from datetime import timedelta
from uuid import UUID

from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import Exists, OuterRef, Q
from django.db.models.functions import Now

from delegations.models import Delegation
from workspaces.infrastructure.storage import backups
from workspaces.models import Archive, Deploy, PastSpec, Workspace
from workspaces.setup import versions

KEPT = 10  # versions of each agent or team
GRACE = timedelta(hours=1)  # for an upload to be deployed, and for a deploy's result to be read
BATCH = 100


def prune() -> int:
    """Make one pass, and return the number of versions that it deleted from storage."""
    before = Now() - GRACE
    _forget_deploys()
    open_work = Delegation.objects.open().filter(version=OuterRef("version"))
    unused = PastSpec.objects.exclude(Exists(open_work.filter(target=OuterRef("workspace"))))
    unused.filter(replaced_at__lt=before).delete()
    needless = (
        Archive.objects.filter(uploaded_at__lt=before)
        .exclude(version__in=Deploy.objects.values("version"))
        .exclude(version__in=Workspace.objects.live().values("live_version"))
        .exclude(version__in=PastSpec.objects.values("version"))
    )
    deleted = 0
    for version in list(needless.values_list("version", flat=True)[:BATCH]):
        with transaction.atomic():  # an upload of the same version waits for this lock
            if not backups.allow_deleting():
                break
            for archive in needless.filter(version=version).select_for_update(skip_locked=True):
                default_storage.delete(archive.path)
                deleted += archive.delete()[0]
    versions.prune_cache()
    return deleted


def _forget_deploys() -> None:
    """Delete the deploys that failed, that a later one repeated, or that are too far back for a rollback."""
    in_use = Deploy.objects.filter(Exists(Workspace.objects.live().filter(deploys=OuterRef("pk"))))
    rows = list(in_use.exclude(live_at=None).order_by("-live_at").only("org", "version", "previous"))
    latest: defaultdict[str, dict[str, UUID]] = defaultdict(dict)
    for row in rows:
        if len(latest[row.org]) < KEPT:
            latest[row.org].setdefault(row.version, row.id)
    steps_back = {row.previous_id for row in rows}
    kept = [r.id for r in rows if (last := latest[r.org].get(r.version)) and (r.id == last or r.id in steps_back)]
    recent = Q(status=Deploy.Status.CHECKING) | Q(created_at__gte=Now() - GRACE) | Q(live_at__gte=Now() - GRACE)
    Deploy.objects.exclude(recent).exclude(pk__in=kept).only("id").delete()
