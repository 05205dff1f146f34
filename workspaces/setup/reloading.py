"""Hot reload: an edit to a workspace's files becomes its spec, unless it is broken."""

import functools
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from time import monotonic, sleep
from uuid import UUID

from django.db import connection, transaction
from django.db.models import Q

from molecule_runtime.config import Files, Loaded
from molecule_runtime.config.files import stamp_of
from molecule_runtime.text import clean
from workspaces.errors import Refused
from workspaces.models import Workspace
from workspaces.setup import configuration
from workspaces.state import events

logger = logging.getLogger(__name__)

SETTLE_S = 0.2  # a save is often several writes, and what lies between them may even be valid
REREADS_A_PASS = 200  # of folders not known to have changed, as after a start
REJECTED = "An edit is not in use; the last good version runs. "


@dataclass
class Watch:
    revision: int = 0
    files: Files = field(default_factory=Files)
    job: Future[None] | None = None


class Watcher:
    """Remembers the fingerprint of each workspace's files. Forgetting one costs a reading and changes no result."""

    def __init__(self) -> None:
        self._watches: dict[UUID, Watch] = {}
        self._readers = ThreadPoolExecutor(4, "reload")  # a slow import holds up neither a pass nor the control queue

    def poll(self) -> list[Future[None]]:
        """Begin reading the folders that have changed, and return those jobs. Costs a query, and a few `stat`s each."""
        watched = Workspace.objects.live().exclude(runtime="external").filter(live_version="")
        watched = watched.filter(~Q(config_path="") | Q(overrides__has_key="plugins"))
        revisions = dict(watched.order_by("-created_at").values_list("id", "revision"))
        self._watches = {pk: self._watches.get(pk) or Watch() for pk in revisions}
        edited, stale, stamp = [], [], functools.cache(stamp_of)
        for pk, watch in self._watches.items():
            if watch.job and not watch.job.done():
                continue
            if watch.files.changed(stamp):
                edited.append(pk)
            elif watch.revision != revisions[pk]:
                stale.append(pk)
        return [self._begin(pk) for pk in edited + stale[:REREADS_A_PASS]]

    def _begin(self, workspace_id: UUID) -> Future[None]:
        watch = self._watches[workspace_id]
        watch.job = self._readers.submit(self._read, workspace_id, watch, monotonic() + SETTLE_S)
        return watch.job

    def _read(self, workspace_id: UUID, watch: Watch, settled_at: float) -> None:
        try:
            files = Files()
            if workspace := Workspace.objects.live().filter(pk=workspace_id).first():
                watch.revision, watch.files = _reload(workspace, files, settled_at), files
        except Exception:
            logger.exception("Workspace %s could not be reloaded.", workspace_id, extra={"event": "reload.error"})
        finally:
            connection.close()


watcher = Watcher()


def _reload(workspace: Workspace, files: Files, settled_at: float) -> int:
    """Read the workspace's files, and adopt them if sound. Returns the revision that they were checked against."""
    outcome: Loaded | Refused
    try:
        outcome = loaded = configuration.load(workspace, files)
        if (clean(loaded.spec.model_dump(mode="json")), loaded.warnings) == (workspace.spec, workspace.warnings):
            return workspace.revision
    except Refused as refusal:
        outcome = refusal
    sleep(max(settled_at - monotonic(), 0))
    if files.changed():
        return workspace.revision
    with transaction.atomic():
        locked = Workspace.objects.find(workspace.id, lock=True)
        if (locked.revision, locked.overrides) != (workspace.revision, workspace.overrides):
            return 0  # it was changed meanwhile, so the next pass reads it again
        try:
            if isinstance(outcome, Refused):
                raise outcome
            return _adopt(locked, outcome).revision
        except Refused as refusal:
            _report(workspace, refusal)
            return workspace.revision


def _adopt(workspace: Workspace, loaded: Loaded) -> Workspace:
    configuration.read(workspace, loaded)
    # Preflight's problems fail all queued work at once. Setting a missing secret brings a new revision, and a new try.
    if not workspace.problems and (problems := configuration.problems(workspace)):
        raise Refused(" ".join(problems))
    return configuration.reload(workspace.id, "Its files were edited.", loaded)


def _report(workspace: Workspace, refusal: Refused) -> None:
    warning = clean(f"{REJECTED}{refusal}")
    if warning not in workspace.warnings:
        others = [other for other in workspace.warnings if not other.startswith(REJECTED)]
        Workspace.objects.filter(pk=workspace.id).update(warnings=[warning, *others])
        events.record("WORKSPACE_RELOAD_FAILED", workspace.id, reason=str(refusal))
        logger.warning("%s: %s", workspace.name, warning, extra={"event": "reload.rejected"})
