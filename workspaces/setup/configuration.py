"""Keeps a workspace's spec, problems and revision in step with its folder, its overrides and its secrets."""

import hashlib
from typing import Any
from uuid import UUID

from django.core.cache import cache
from django.db import transaction

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.base import Capabilities
from molecule_runtime.agent.card import agent_card
from molecule_runtime.agent.preflight import preflight, unknown_runtime
from molecule_runtime.config import ConfigError, Files, Loaded, load_spec
from molecule_runtime.runner.import_check import check_imports
from molecule_runtime.runner.isolation import agents
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import clean
from workspaces.errors import Refused
from workspaces.infrastructure.cipher import Unreadable
from workspaces.infrastructure.threads import release_connection
from workspaces.models import Secret, Workspace
from workspaces.setup import protection, versions
from workspaces.state import events, signals, status

READ = ("spec", "warnings", "name", "role", "runtime", "ceiling_seconds", "queue", "one_turn")


def load(workspace: Workspace, files: Files | None = None) -> Loaded:
    """Read its folder and overrides. Scripts that have changed are first imported in a process of their own."""
    if workspace.live_version:
        return versions.load(workspace)  # a worker has imported its scripts, when it was deployed
    try:
        loaded = load_spec(workspace.config_path, workspace.overrides, files)
    except ConfigError as error:
        raise Refused(str(error)) from error
    if not workspace.spec or workspace.external:
        return loaded
    old, new = ([s.scripts for s in spec.skills if s.scripts] for spec in (workspace.agent_spec, loaded.spec))
    if old == new or not (failure := _import_error(workspace, loaded.spec)):
        return loaded
    if loaded.spec.requirements and "SyntaxError" not in failure:
        return loaded  # only its own environment can tell whether they import
    # The workers of a runtime that is not installed here have packages that this machine lacks.
    cannot_tell = "ModuleNotFoundError" in failure and loaded.spec.runtime not in registry.installed()
    if cannot_tell or _import_error(workspace, workspace.agent_spec):  # or else there is no good version to keep
        return Loaded(loaded.spec, [failure, *loaded.warnings])
    raise Refused(failure)


def _import_error(workspace: Workspace, spec: AgentSpec) -> str:
    """Import the skills' scripts in a process of their own, and return the error, if there is one."""
    try:
        values = Secret.objects.in_force(workspace.id).decrypted()
    except Unreadable:
        values = {}  # preflight reports it
    protection.protect()
    others = protection.agent_folders()
    release_connection()  # for as long as the import takes
    key = hashlib.sha256(
        repr((spec.skills, spec.runtime_config, values)).encode()
    ).hexdigest()  # many workspaces may share one folder
    return str(cache.get_or_set(f"trial:{key}", lambda: check_imports(spec, values, others=others), 5))


def read(workspace: Workspace, loaded: Loaded | None = None, *, any_runtime: bool = False) -> bool:
    """Read its folder and overrides into the instance, saving nothing; say whether the spec changed."""
    loaded = loaded or load(workspace)
    spec = loaded.spec
    if not any_runtime and spec.runtime != workspace.spec.get("runtime") and (problem := unknown_runtime(spec)):
        raise Refused(problem)
    if workspace.spec and workspace.external != (spec.runtime == "external"):
        raise Refused("A workspace cannot change between managed and external; create another.")
    try:
        warnings = [*loaded.warnings, *agents.check(spec)]
    except agents.Unconfinable as error:
        raise Refused(str(error)) from error
    before, workspace.spec = workspace.spec, clean(spec.model_dump(mode="json"))
    workspace.warnings = clean(warnings)
    workspace.name, workspace.role, workspace.runtime = (workspace.spec[key] for key in ("name", "role", "runtime"))
    workspace.ceiling_seconds = ceiling(workspace)
    workspace.queue = registry.OTHER if spec.requirements and not workspace.external else ""
    workspace.one_turn = spec.runtime_config.workdir.scope == "workspace"
    workspace.validate()
    return bool(workspace.spec != before)


@transaction.atomic
def reload(workspace_id: UUID, reason: str = "Its configuration changed.", loaded: Loaded | None = None) -> Workspace:
    """Read it again, or take the given reading. A broken one is refused, and the last good one stays in force."""
    workspace = Workspace.objects.find(workspace_id, lock=True)
    old_card = card(workspace, "")
    changed = read(workspace, loaded)
    workspace.save(update_fields=READ)
    if changed:
        revise(workspace, reason)
    else:
        check(workspace)
    announce_card(workspace, old_card, reason)
    return workspace


def announce_card(workspace: Workspace, old_card: dict[str, Any] | None, reason: str) -> None:
    if (new_card := card(workspace, "")) != old_card:
        events.record("AGENT_CARD_UPDATED", workspace.id, reason=reason, agent_card=new_card)


def revise(workspace: Workspace, reason: str) -> None:
    """Begin a new revision, so that later turns get new runners. The caller holds the row's lock."""
    workspace.revision += 1
    workspace.backoff_until = None
    workspace.save(update_fields=["revision", "backoff_until"])
    events.record("WORKSPACE_CONFIGURED", workspace.id, reason=reason, revision=workspace.revision)
    check(workspace, reason)


def check(workspace: Workspace, revised_because: str = "") -> None:
    """Run preflight, and let the status follow. The caller holds the row's lock."""
    had_problems, workspace.problems = workspace.problems, problems(workspace)
    workspace.save(update_fields=["problems"])
    status.follow_preflight(workspace)
    if revised_because or (had_problems and not workspace.problems):
        signals.reconfigured.send(Workspace, workspace_id=workspace.id, reason=revised_because or "Preflight passed.")
    workspace.refresh_from_db(fields=["status", "status_reason"])


def problems(workspace: Workspace) -> list[str]:
    if workspace.external:
        return []
    try:
        return clean(preflight(workspace.agent_spec, Secret.objects.in_force(workspace.id).decrypted()))
    except Unreadable as error:
        return [str(error)]


def ceiling(workspace: Workspace) -> float:
    """Return the session ceiling in seconds; 0, which is off, for an agent that cannot resume."""
    spec = workspace.agent_spec
    if workspace.external:
        able = Capabilities(resume="step" if workspace.capabilities.get("session") else "none")
    else:
        able = registry.capabilities(spec)
    if able.resume == "none":
        return 0
    configured = spec.runtime_config.native_session_ceiling_seconds
    return able.ceiling_seconds if configured is None else configured


def card(workspace: Workspace, url: str) -> dict[str, Any] | None:
    """Return the card that an external agent registered, or the one that a managed agent's spec gives."""
    return workspace.agent_card if workspace.external else agent_card(workspace.agent_spec, url)
