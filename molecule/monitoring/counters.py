"""Totals that only grow, whichever process is asked and whatever has been pruned: a stored sum, plus newer events."""

from collections import Counter

from django.db import transaction
from django.db.models import Max
from django.db.models.functions import Now

from delegations.models import PeriodicJob
from workspaces.infrastructure import sql
from workspaces.models.event import LATE_TIME, Event

JOB = "counters"
BUCKETS = (0.01, 0.05, 0.25, 1.0, 5.0, 30.0, 120.0, 600.0, 3600.0, 21600.0)  # seconds
MOST_EVENTS = 500_000  # if nobody has asked for this long, those before are left out

_COUNT = """
WITH events AS (
    SELECT name, delegation_id, payload FROM workspaces_event WHERE id > %(after)s AND id <= %(upto)s
), ended AS (
    SELECT outcome, input_tokens, output_tokens,
        extract(epoch FROM coalesce(started_at, finished_at) - created_at)::float AS queue_wait,
        extract(epoch FROM finished_at - created_at)::float AS duration
    FROM delegations_delegation WHERE id IN (SELECT delegation_id FROM events WHERE payload ? 'outcome')
)
SELECT key, sum(amount)::float AS amount FROM (
    SELECT counted.* FROM ended, LATERAL (VALUES
        ('finished ' || outcome, 1::float), ('tokens input', input_tokens), ('tokens output', output_tokens),
        ('queue_wait sum', queue_wait), ('queue_wait ' || width_bucket(queue_wait, %(buckets)s::float[]), 1),
        ('duration sum', duration), ('duration ' || width_bucket(duration, %(buckets)s::float[]), 1)
    ) counted(key, amount)
    UNION ALL
    SELECT 'interruptions ' || (payload ->> 'cause'), 1
    FROM events WHERE name = 'DELEGATION_STATUS' AND payload ? 'cause'
) counted GROUP BY key
"""


@transaction.atomic
def totals() -> Counter[str]:
    """Return the totals by "<metric> <label>". An event joins the stored sum only when no earlier one can commit."""
    newest = Event.objects.aggregate(id=Max("id", default=0))["id"]
    PeriodicJob.objects.get_or_create(name=JOB)
    job = PeriodicJob.objects.select_for_update().get(name=JOB)
    after = max(job.report.get("after", 0), newest - MOST_EVENTS)
    settled = Event.objects.filter(pk__gt=after, created_at__lt=Now() - LATE_TIME).order_by("-id")
    upto = settled.values_list("id", flat=True).first() or after

    stored = Counter(job.report.get("totals")) + _count(after, upto)
    PeriodicJob.record(JOB, after=upto, totals=stored)
    return stored + _count(upto, 2**63 - 1)


def _count(after: int, upto: int) -> Counter[str]:
    return Counter(dict(sql.execute(_COUNT, {"after": after, "upto": upto, "buckets": list(BUCKETS)})))
