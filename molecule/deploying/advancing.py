"""Moves deploys on: wakes workers for their checks, and ends each by the results or at a limit."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from uuid import UUID

from django.db.models import QuerySet
from django.db.models.functions import Now

from delegations.executors.worker.checking import MOST_ATTEMPTS
from delegations.ledger import wakeups
from delegations.models import Worker
from molecule.deploying import deploys
from molecule_runtime.adapters import registry
from workspaces.errors import Refused
from workspaces.infrastructure.periodic import each
from workspaces.infrastructure.storage import StorageError
from workspaces.models import Check, Deploy

LONGEST = timedelta(minutes=45)  # longer than a build may take
LONGEST_UNSERVED = timedelta(seconds=15)  # enough for a worker that is being started
WAKE_EVERY = timedelta(seconds=3)
BATCH = 100


def advance_all() -> None:
    each(_checking()[:BATCH], _advance)


def advance(deploy_id: UUID) -> None:
    """Take a deploy as far as it can go now. It is safe to run twice at once."""
    for deploy in _checking().filter(pk=deploy_id):
        _advance(deploy)


def _checking() -> QuerySet[Deploy]:
    return Deploy.objects.filter(status=Deploy.Status.CHECKING).annotate(now=Now()).defer("plan").order_by("created_at")


def _advance(deploy: Deploy) -> None:
    now: datetime = deploy.now  # type: ignore[attr-defined]
    checks = list(deploy.checks.exclude(passed=True).defer("spec").order_by("place"))
    try:
        if failed := [check for check in checks if check.passed is False]:
            raise Refused(" ".join(f"{check.name}: {check.progress}" for check in failed))
        if now - deploy.created_at > LONGEST:
            doing = "".join(f" {check.name}: {check.progress or 'No worker was free.'}" for check in checks[:1])
            raise Refused(f"It was not checked within {LONGEST.total_seconds() / 60:g} minutes.{doing}")
        if checks:
            _wake([check for check in checks if check.lease_until <= now], now)
        else:
            deploys.go_live(deploy)
    except (Refused, StorageError) as error:
        deploys.fail(deploy, str(error))


def _wake(waiting: Sequence[Check], now: datetime) -> None:
    """Wake a worker for each check that has none, or refuse one that none will finish."""
    served = {runtime for worker in Worker.objects.live() for runtime in worker.runtimes}
    for check in waiting:
        if check.attempts >= MOST_ATTEMPTS:
            raise Refused(f"{check.name}: {check.attempts} workers in a row stopped while they checked it.")
        if wakeups.route(check.route) not in served:
            if now - check.served_at > LONGEST_UNSERVED:
                raise Refused(f"{check.name}: {_advice(check.route)}")
        elif not check.woken_at or now - check.woken_at > WAKE_EVERY:
            Check.objects.filter(pk=check.pk).update(woken_at=Now(), served_at=Now())
            wakeups.publish(check.id, check.route, "delegations.check_deploy")


def _advice(route: str) -> str:
    start = "Start one with `molecule worker`."
    if route in registry.known() and route not in registry.installed():
        start = f"Install it with `{registry.install_command(route)}`, and start one with `molecule worker`."
    return f"It cannot be checked, because no live worker serves the runtime {route}. {start}"
