"""The session ceiling: a turn that has run too long yields, but only to work that waits behind it."""

from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import DurationField, ExpressionWrapper, F
from django.db.models.functions import Now

from delegations import ledger
from delegations.models import Turn
from delegations.models.turn import TurnQuerySet
from molecule_runtime.kernel.ending import Reason
from workspaces.infrastructure import sql
from workspaces.infrastructure.periodic import Tally, each

# One turn yields for each row that could start but has no slot, oldest turn first. A turn that is already
# stopping will free its slot, so it counts as having yielded.
_TO_YIELD = """
WITH busy AS (
    SELECT t.id, t.delegation_id, t.workspace_id, t.started_at, count(*) OVER mine AS staying,
        row_number() OVER (mine ORDER BY t.started_at, t.id) AS place
    FROM delegations_turn t
    WHERE t.ended_at IS NULL AND t.stop_reason = '' AND t.workspace_id = coalesce(%(workspace)s, t.workspace_id)
        AND (SELECT status FROM delegations_delegation WHERE id = t.delegation_id) IN ('dispatched', 'in_progress')
    WINDOW mine AS (PARTITION BY t.workspace_id)
)
SELECT busy.id, busy.delegation_id, w.ceiling_seconds, age.seconds, behind.id AS waiting_id
FROM busy JOIN delegations_active_workspace w ON w.id = busy.workspace_id,
    LATERAL (SELECT extract(epoch FROM statement_timestamp() - busy.started_at)::float AS seconds) age,
    LATERAL (
        SELECT id FROM delegations_ready WHERE target_id = w.id ORDER BY rank DESC, queued_at
        OFFSET greatest(w.max_concurrent_tasks - busy.staying + busy.place - 1, 0) LIMIT 1
    ) behind
WHERE w.ceiling_seconds > 0 AND age.seconds > w.ceiling_seconds AND '' <> ALL(w.held_on)
    -- Nor does it run on a past version that cannot resume.
    AND NOT EXISTS (
        SELECT FROM delegations_delegation d
        JOIN workspaces_pastspec p ON p.workspace_id = d.target_id AND p.version = d.version
        WHERE d.id = busy.delegation_id AND p.ceiling_seconds = 0
    )
LIMIT 1000
"""


def past_ceiling() -> TurnQuerySet:
    """Return the open turns that have run past their workspace's ceiling, whether or not anything waits."""
    ceiling = ExpressionWrapper(F("workspace__ceiling_seconds") * timedelta(seconds=1), DurationField())
    return Turn.objects.open().filter(workspace__ceiling_seconds__gt=0, started_at__lt=Now() - ceiling)


def enforce(workspace_id: UUID | None = None) -> Tally:
    return each(sql.execute(_TO_YIELD, {"workspace": workspace_id}), _ask_to_yield)


@transaction.atomic
def _ask_to_yield(turn: Any) -> bool:
    # If it has ended meanwhile, the request would reach its successor.
    if not Turn.objects.open().filter(pk=turn.id).select_for_update(no_key=True, skip_locked=True).first():
        return False
    detail = (
        f"ran for {turn.seconds:.0f} s, past its session ceiling of {turn.ceiling_seconds:g} s, "
        f"while delegation {turn.waiting_id} waited"
    )
    return ledger.request_stop(turn.delegation_id, Reason.CEILING, detail)
