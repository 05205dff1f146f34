"""Begins deploys, puts them live and rolls them back. Each change is made whole, under the lock of the tree."""

import json
from uuid import UUID

from django.db import transaction
from django.db.models import QuerySet
from django.db.models.functions import Now

from molecule.deploying import plans
from molecule.importing.api import ImportOutcome
from molecule.importing.applying import Outcome, apply
from molecule.importing.plan import Plan
from molecule_runtime.text import clean, preview
from workspaces.errors import Conflict, NotFound, Refused
from workspaces.infrastructure import cipher
from workspaces.models import Check, Deploy, Workspace
from workspaces.setup import versions
from workspaces.state import tree

Status = Deploy.Status


@transaction.atomic
def begin(plan: Plan) -> Deploy:
    """Try the plan without keeping anything, and list the checks that workers must pass before it goes live."""
    tree.lock()  # so that deploys have an order
    trial = _apply(plan, check=True)
    stored, secrets = plans.dump(plan)
    ciphertext = cipher.encrypt(json.dumps(secrets))
    deploy = Deploy.objects.create(org=plan.org, version=plan.version, plan=stored, ciphertext=ciphertext)
    deploy.workspaces.set(each.workspace for each in trial.workspaces if each.action != "created")
    if any(each.action != "unchanged" for each in trial.workspaces):
        Check.objects.bulk_create(
            Check(deploy=deploy, place=place, workspace_id=row.id, name=row.name, spec=row.spec, route=row.route)
            for place, row in enumerate(each.workspace for each in trial.workspaces)
            if not row.external
        )
    return deploy


def go_live(deploy: Deploy) -> None:
    """Put a deploy whose checks have passed live, unless it has ended meanwhile."""
    versions.fetch(deploy.version)
    with transaction.atomic():
        tree.lock()
        if not (locked := _checking().filter(pk=deploy.pk).select_for_update().first()):
            return
        outcome = _apply(plans.of(locked))
        live = _live(locked.org)
        if live and any(each.action != "created" for each in outcome.workspaces):
            locked.previous_id = live.previous_id if live.version == locked.version else live.id
        _replace_live(locked, outcome, _checking().filter(created_at__lt=locked.created_at))


def fail(deploy: Deploy, error: str) -> None:
    _checking().filter(pk=deploy.pk).update(status=Status.FAILED, error=clean(error), ciphertext="")


def roll_back(workspace_id: UUID, to: str = "") -> Deploy:
    """Put the version before, or the one whose hash begins with `to`, live again. A team goes back as one."""
    versions.fetch(_target(workspace_id, to).version)  # before the lock, since it may be slow
    with transaction.atomic():
        tree.lock()
        deploy = _target(workspace_id, to)
        if not (outcome := _apply(plans.of(deploy), create=False)).workspaces:
            raise Conflict(f"That version was deployed under another name, {deploy.org}; deploy its files again.")
        _replace_live(deploy, outcome, _checking())
    deploy.refresh_from_db()
    return deploy


def history(workspace: Workspace) -> list[Deploy]:
    """List the latest deploy of each version that the workspace has had and that is kept, the last live first."""
    latest: dict[str, Deploy] = {}
    for deploy in workspace.deploys.exclude(live_at=None).defer("plan", "outcome").order_by("-live_at"):
        latest.setdefault(deploy.version, deploy)
    return list(latest.values())


def _target(workspace_id: UUID, to: str) -> Deploy:
    workspace = Workspace.objects.find(workspace_id)
    return _named(workspace, to) if to else _previous(workspace)


def _previous(workspace: Workspace) -> Deploy:
    name = workspace.name
    if not workspace.live_version:
        advice = " Name one of its earlier versions with --to." if history(workspace) else ""
        raise Conflict(f"{name} is not deployed, so there is no version to go back from.{advice}")
    if not (live := workspace.deploys.filter(status=Status.LIVE, version=workspace.live_version).first()):
        raise Conflict(f"{name} is not in the live version of its team; roll back a member that is.")
    if not live.previous:
        raise Conflict(f"{name} has no version before {live.version[: versions.SHORT]} to go back to.")
    return live.previous


def _named(workspace: Workspace, prefix: str) -> Deploy:
    kept = history(workspace)
    found = [deploy for deploy in kept if deploy.version.startswith(prefix)]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(deploy.version[: versions.SHORT] for deploy in found or kept) or "none"
    if found:
        raise Refused(f"Several versions of {workspace.name} begin with {prefix}: {listed}.")
    raise NotFound(f"{workspace.name} has no version {preview(prefix)}. Those that are kept: {listed}.")


def _apply(plan: Plan, *, check: bool = False, create: bool = True) -> Outcome:
    """Apply a plan. An import makes a workspace that fails preflight, but a deploy refuses it."""
    outcome = apply(plan, check=check, create=create)
    unfit = [each.workspace for each in outcome.workspaces if each.workspace.problems]
    if unfit:
        raise Refused(" ".join(f"{each.name} fails preflight: {' '.join(each.problems)}" for each in unfit))
    return outcome


def _replace_live(deploy: Deploy, outcome: Outcome, earlier: QuerySet[Deploy]) -> None:
    """Record that the deploy is live. The earlier ones that are still being checked must not come after it."""
    shown = ImportOutcome(outcome).data
    earlier = earlier.filter(org=deploy.org).exclude(pk=deploy.pk)
    earlier.filter(plan=deploy.plan).update(status=Status.REPLACED, outcome=shown, ciphertext="")
    overtaken = f"A later deploy or rollback, to version {deploy.version[: versions.SHORT]}, went live first."
    earlier.update(status=Status.FAILED, error=overtaken, ciphertext="")
    Deploy.objects.filter(org=deploy.org, status=Status.LIVE).update(status=Status.REPLACED)
    changes = {"previous": deploy.previous_id, "outcome": shown, "ciphertext": "", "live_at": Now()}
    Deploy.objects.filter(pk=deploy.pk).update(status=Status.LIVE, **changes)
    deploy.workspaces.add(*(each.workspace for each in outcome.workspaces))


def _live(org: str) -> Deploy | None:
    return Deploy.objects.filter(org=org, status=Status.LIVE).only("version", "previous").first()


def _checking() -> QuerySet[Deploy]:
    return Deploy.objects.filter(status=Status.CHECKING)
