"""Makes the platform match a plan, all or nothing. Doing it again changes only what the plan changes."""

import json
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from uuid import UUID

from django.db import transaction

from molecule.importing.plan import Place, Plan, PlannedWorkspace, deployed_org
from molecule_runtime.adapters import registry
from molecule_runtime.config import ConfigError
from molecule_runtime.config.mistakes import SeveralMistakes
from scheduler import schedules
from scheduler.models import Schedule
from workspaces import memory
from workspaces.agents import tokens
from workspaces.errors import Refused
from workspaces.models import Secret, Workspace
from workspaces.setup import lifecycle
from workspaces.state import tree

Refusals = list[tuple[Refused, Place]]


@dataclass
class Imported:
    workspace: Workspace
    action: Literal["created", "updated", "unchanged"]
    warnings: list[str]
    auth_token: str | None = None


@dataclass
class Outcome:
    org: str
    warnings: list[str]
    workspaces: list[Imported] = field(default_factory=list)

    @property
    def count(self) -> int:
        return len(self.workspaces)


@transaction.atomic
def apply(plan: Plan, *, check: bool = False, create: bool = True) -> Outcome:
    """Create and update the plan's workspaces. With `check`, everything is done and then undone.

    Without `create`, those that have been removed stay so.
    """
    tree.lock()
    outcome = Outcome(plan.org, list(plan.warnings))
    known = _known(plan)
    memories: dict[UUID, list[tuple[str, str]]] = {}
    refusals: Refusals = []

    def visit(planned: PlannedWorkspace, parent: Workspace | None, names: list[str]) -> None:
        # A lone folder is known by its path.
        names = [*names, *filter(None, [planned.graph if plan.of_folder else planned.name])]
        if not ((old := known.pop(_key(names), None)) or create):
            return
        try:
            imported = _apply_workspace(planned, plan.version, parent, old)
        except Refused as refusal:
            refusals.append((refusal, planned.place))
            return
        Workspace.objects.filter(pk=imported.workspace.id).update(import_key=_key(names))
        if _apply_schedules(planned, imported.workspace, refusals) and imported.action == "unchanged":
            imported.action = "updated"
        needs_token = imported.action == "created" and imported.workspace.external and not imported.workspace.url
        if needs_token and not (check or plan.version):  # a deploy's outcome is stored, and a token never is
            imported.auth_token = tokens.issue(imported.workspace.id)
        memories[imported.workspace.id] = [(item.content, item.scope) for item in planned.memories]
        outcome.workspaces.append(imported)
        for child in planned.children:
            visit(child, imported.workspace, names)

    for root in plan.roots:
        visit(root, None, [plan.org])
    if refusals:
        mistakes = [ConfigError(str(refusal), *place) for refusal, place in refusals]
        raise type(refusals[0][0])(str(SeveralMistakes(mistakes) if mistakes[1:] else mistakes[0]))
    reseeded = memory.seed(memories)
    for imported in outcome.workspaces:
        if imported.workspace.id in reseeded and imported.action == "unchanged":
            imported.action = "updated"
    outcome.warnings += [f"{left.name} ({left.id}) is no longer in the file, and is kept." for left in known.values()]
    transaction.set_rollback(check)
    return outcome


def _known(plan: Plan) -> dict[str, Workspace]:
    """Return by key the plan's workspaces that exist.

    An import and a deploy take a lone agent from each other, and a deploy takes one that the API made under its name.
    """
    known = _under(plan.org, plan.org)
    if known or not plan.of_folder:
        return known
    name = plan.name or Path(plan.org).name
    if (known := _under(plan.source if plan.version else deployed_org(name), plan.org)) or not plan.version:
        return known
    named = Workspace.objects.live().filter(name=name)
    found = named.filter(import_key__regex=r'^"/[^"]*"/$') or named.filter(import_key="").exclude(runtime="external")
    [planned, *others] = plan.roots
    return {_key([plan.org, *filter(None, [planned.graph])]): found[0]} if len(found) == 1 and not others else {}


def _under(org: str, as_org: str) -> dict[str, Workspace]:
    """Return the workspaces of one organisation, by the keys that they would have in another."""
    found = Workspace.objects.live().filter(import_key__startswith=_key([org]))
    return {_key([as_org]) + workspace.import_key.removeprefix(_key([org])): workspace for workspace in found}


def _apply_workspace(
    planned: PlannedWorkspace, version: str, parent: Workspace | None, old: Workspace | None
) -> Imported:
    fields: dict[str, Any] = {"config_path": planned.config_path, "live_version": version, **planned.fields}
    if planned.overrides is not None:
        fields |= dict.fromkeys(old.overrides if old else ()) | planned.overrides
    if parent:
        fields["parent_id"] = parent.id
    if old:
        workspace = lifecycle.update(old.id, any_runtime=True, **fields)
        action: Literal["updated", "unchanged"] = "unchanged" if _state(workspace) == _state(old) else "updated"
        return Imported(workspace, action, _warnings(planned, workspace))
    workspace = lifecycle.create(any_runtime=True, **fields)
    return Imported(workspace, "created", _warnings(planned, workspace))


def _apply_schedules(planned: PlannedWorkspace, workspace: Workspace, refusals: Refusals) -> bool:
    """Declare its schedules, and say whether any changed. One that has left the file is only switched off."""
    left = workspace.schedules.filter(source=Schedule.Source.TEMPLATE, enabled=True)
    left = left.exclude(name__in=[schedule.name for schedule, _ in planned.schedules])
    changed = bool([schedules.update(schedule.id, enabled=False) for schedule in left])
    for schedule, place in planned.schedules:
        try:
            changed |= schedules.declare(workspace.id, **schedule.model_dump(exclude={"prompt_file"}))
        except Refused as refusal:
            refusals.append((refusal, place))
    return changed


def _warnings(planned: PlannedWorkspace, workspace: Workspace) -> list[str]:
    warnings = [*planned.warnings, *workspace.problems]
    if (
        workspace.live_version
        and planned.overrides is None
        and (kept := sorted(workspace.overrides.keys() - planned.fields.keys()))
    ):
        warnings.append(f"What was set through the API or the console wins over its files: {', '.join(kept)}.")
    lacking = workspace.runtime in registry.known() and workspace.runtime not in registry.installed()
    if lacking and not workspace.agent_spec.requirements:
        warnings.append(f"The runtime {workspace.runtime} is not installed here; its work waits for a worker with it.")
    keys = set(Secret.objects.in_force(workspace.id).values_list("key", flat=True))
    keys.update(workspace.agent_spec.runtime_config.required_env)  # preflight has spoken of these
    unmet = [need.any_of for need in planned.needs if keys.isdisjoint(need.any_of)]
    return list(dict.fromkeys(warnings + [f"The secret {' or '.join(names)} is not set." for names in unmet]))


def _state(workspace: Workspace) -> list[Any]:
    return [getattr(workspace, name) for name in ("revision", "parent_id", "url", *lifecycle.COLUMNS)]


def _key(names: list[str]) -> str:
    """Return the key by which a later import finds a workspace. It begins its descendants' keys, and no others."""
    return "".join(f"{json.dumps(unicodedata.normalize('NFKC', name))}/" for name in names)
