"""What a workspace with children is told. That it does not do their work is enforced by the tools that it gets."""

import json
from uuid import UUID

from delegations.features.teams import directory
from molecule_runtime.text import preview
from workspaces.models import Workspace

MOST_MEMBERS = 100

RULES = """\
## You coordinate a team

You do not do the work yourself. Split the task, give each part to the member best suited to it with `delegate_task`, \
and combine their answers into yours. A member sees only what you write, so include all that it needs. Parts that do \
not depend on each other belong in one reply: they then run side by side. If a member fails, try another or say \
plainly what could not be done.

Your members, as they describe themselves:"""


def briefing(workspace_id: UUID) -> str:
    members = Workspace.objects.live().announced().filter(parent=workspace_id).order_by("created_at", "id")
    listed = list(members[: MOST_MEMBERS + 1])
    more = ["There are more: `list_peers` shows them."] if len(listed) > MOST_MEMBERS else []
    return "\n".join([RULES, *map(_line, listed[:MOST_MEMBERS]), *more])


def _line(member: Workspace) -> str:
    """Describe a member as JSON, so that its own words stay on its line. A status would spoil prompt caching."""
    about = {
        "name": member.name,
        "role": preview(member.role, directory.LONGEST_ROLE),
        "skills": directory.skills(member),
    }
    return "- " + json.dumps({key: value for key, value in about.items() if value}, ensure_ascii=False)
