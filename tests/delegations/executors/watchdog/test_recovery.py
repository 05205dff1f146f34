"""Recovery's rules, one pass at a time. tests/system/failures has the same with real deaths."""

from datetime import timedelta

import redis
from django.conf import settings
from django.db.models import F
from django.db.models.functions import Now

from delegations.executors.watchdog.recovery import DATABASE_STARTED, recover
from delegations.ledger import status
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, Outcome, Turn, Worker
from tests.harness.agents import endings, reaches, submit

MINUTE = timedelta(minutes=1)


def wakeups_sent():
    with redis.Redis.from_url(settings.REDIS_URL) as valkey:
        return valkey.llen("turns.echo")


def test_a_lapsed_lease_is_judged_only_after_its_worker_has_had_a_chance_to_renew(workspace, settings):
    delegation = submit(workspace)
    Lease.claim(workspace.id, "gone")
    Turn.objects.update(lease_until=Now() - MINUTE)
    settings.LEASE_S = 3600
    recover(), recover()
    assert endings(delegation) == [""]

    settings.LEASE_S = 0.000001
    recover()
    assert endings(reaches(delegation, "queued")) == ["lease_lost"]


def test_a_lapse_seen_before_the_database_restarted_does_not_count(workspace):
    delegation = submit(workspace)
    Lease.claim(workspace.id, "cut off")
    Turn.objects.update(lease_until=Now() - MINUTE, lapsed_at=DATABASE_STARTED - MINUTE)
    recover()
    assert endings(delegation) == [""]


def test_lost_wakeups_are_repeated_but_no_more_than_the_free_slots(make_workspace):
    for _ in range(5):
        submit(make_workspace())
    recover()
    assert wakeups_sent() == 0
    Worker.objects.create(name="small", runtimes=["echo"], slots=3)
    Lease.claim(Delegation.objects.first().target_id, "small")
    recover()
    assert wakeups_sent() == 2


def test_a_backlog_needs_only_one_wakeup(transactional_db, workspace):
    for _ in range(5):
        submit(workspace)
    assert wakeups_sent() == 1


def test_a_cancel_that_was_cut_short_is_finished(workspace):
    root = submit(workspace)
    finished = submit(workspace, parent_id=root.id)
    grandchild = submit(workspace, parent_id=finished.id)
    status.move(finished.id, Outcome.ERROR, "failed by itself")
    status.move(root.id, Outcome.CANCELLED, "and then the canceller died")

    recover()
    assert reaches(grandchild, "cancelled", timeout=0)
    assert reaches(finished, "failed", timeout=0)
    assert not Delegation.objects.filter(cancelling=True).exists()


def test_work_that_no_worker_serves_waits_and_its_workspace_says_how_to_serve_it(make_agent):
    workspace = make_agent([], runtime="codex")
    delegation = submit(workspace)
    Worker.objects.create(name="plain", runtimes=["echo", "builtin"], slots=1)
    Delegation.objects.update(queued_at=F("queued_at") - MINUTE)

    recover()
    assert "molecule-platform[codex]" in reaches(workspace, "degraded", timeout=0).status_reason
    assert reaches(delegation, "queued", timeout=0)
    Worker.objects.create(name="equipped", runtimes=["codex"], slots=1)
    recover()
    assert reaches(workspace, "online", timeout=0)
