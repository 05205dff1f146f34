"""The initial memories that an operator gives a workspace."""

from collections.abc import Iterable, Mapping
from uuid import UUID, uuid5

from django.db import transaction
from django.db.models.functions import Now

from workspaces.memory import redaction
from workspaces.memory.namespaces import Rights
from workspaces.models import Memory


@transaction.atomic
def seed(initial: Mapping[UUID, Iterable[tuple[str, str]]]) -> set[UUID]:
    """Make these (content, scope) the initial memories of each workspace; returns those for which that changed any.

    They come from the operator, so GLOBAL is open to all. Only rows are written, so the caller can roll back: the
    periodic task embeds them, or sends them to the plugin.
    """
    wanted: dict[UUID, Memory] = {}
    for workspace_id, memories in initial.items():
        for content, scope in memories:
            [place] = Rights.of(workspace_id).to_read([scope])
            content = redaction.redact(workspace_id, content)
            memory = Memory(id=uuid5(place.owner_id, f"{place.kind}/{content}"), content=content)
            memory.namespace, memory.owner_id, memory.author_id = place.name, place.owner_id, workspace_id
            memory.source, memory.seeded, memory.owed_to_plugin = Memory.Source.USER, True, True
            wanted.setdefault(memory.id, memory)
    present = set(Memory.objects.unexpired().filter(pk__in=wanted).values_list("id", flat=True))
    new = [memory for memory in wanted.values() if memory.id not in present]
    Memory.objects.bulk_create(
        new, update_conflicts=True, unique_fields=["id"], update_fields=["expires_at", "owed_to_plugin"]
    )
    dropped = Memory.objects.unexpired().filter(author__in=initial, seeded=True).exclude(pk__in=wanted)
    changed = {*dropped.values_list("author", flat=True), *(memory.author_id for memory in new)}
    dropped.update(expires_at=Now(), owed_to_plugin=True)
    return {workspace_id for workspace_id in initial if workspace_id in changed}
