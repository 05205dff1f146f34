"""The periodic work: erasing what has expired, and making up for a server that was down."""

import logging
import time

from django.conf import settings
from django.db import transaction
from django.db.models.functions import Now

from workspaces.infrastructure.periodic import one_at_a_time
from workspaces.memory.stores import plugin, vectors
from workspaces.models import Memory

logger = logging.getLogger(__name__)

BUDGET_S = 10.0
BATCH = 500


@one_at_a_time
def maintain() -> None:
    """Erase expired memories, then embed the backlog or send it to the plugin, with no connection held meanwhile."""
    stop_at = time.monotonic() + BUDGET_S
    _erase_expired()
    if settings.MEMORY_PLUGIN_URL:
        _sync_with_plugin(stop_at)
    else:
        while vectors.catch_up() and time.monotonic() < stop_at:
            pass


@transaction.atomic
def _erase_expired() -> None:
    expired = Memory.objects.filter(expires_at__lte=Now())
    if settings.MEMORY_PLUGIN_URL:
        expired = expired.filter(owed_to_plugin=False)
    if ids := list(expired.select_for_update(skip_locked=True).values_list("id", flat=True)[:BATCH]):
        Memory.objects.filter(pk__in=ids).only("id").delete()


def _sync_with_plugin(stop_at: float) -> None:
    # In random order, so that memories which the plugin refuses cannot keep the others back.
    for memory in list(Memory.objects.filter(owed_to_plugin=True).defer("words").order_by("?")[:BATCH]):
        try:
            plugin.sync(memory)
        except plugin.PluginFailed as failure:
            logger.warning("The memory %s waits for the plugin. %s", memory.id, failure)
            return
        if time.monotonic() > stop_at or plugin.lacks_vectors():
            return
