"""Reads a stored version into a plan that holds on any machine."""

import os
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import TypeAdapter

from molecule.importing.plan import Place, Plan, deployed_org
from molecule.importing.planning import plan_path
from molecule_runtime.config import ConfigError
from molecule_runtime.config.files import inside
from molecule_runtime.text import clean, preview
from workspaces.errors import NotFound, Refused
from workspaces.models import Archive, Deploy
from workspaces.setup import versions

_PLAN = TypeAdapter(Plan)


def read(
    version: str, file: str, source: str, variables: Mapping[str, str], secrets: Mapping[str, str], model: str
) -> Plan:
    """Plan the version, or the org.yaml `file` in it. `source` is where its folder was on the sender's machine."""
    if not Archive.objects.filter(version=version).exists():
        raise NotFound(f"There is no version {preview(version)}; upload it first.")
    folder = versions.fetch(version)
    if not (path := inside(folder, file)):
        raise Refused(f"file: {preview(file)} is outside the version.")
    try:
        plan = plan_path(path, variables, model)
    except ConfigError as error:
        raise Refused(versions.relative(str(error), version)) from None
    plan.version, plan.source, plan.variables, plan.env_file = version, source, {}, ""
    plan.warnings = [versions.relative(warning, version) for warning in plan.warnings]
    for planned in plan.walk():
        planned.config_path = versions.stored_path(planned.config_path)
        planned.place = _within(folder, planned.place)
        planned.schedules = [(schedule, _within(folder, place)) for schedule, place in planned.schedules]
        planned.warnings = [versions.relative(warning, version) for warning in planned.warnings]
    plan.set_model(model)
    plan.add_secrets(secrets)
    if plan.of_folder:
        if not plan.name:  # its config.yaml has none
            plan.name = PurePosixPath(source).name
            for agent in plan.roots if len(plan.roots) == 1 else ():
                agent.name = agent.fields["name"] = plan.name
        if not plan.name:
            raise Refused("The agent needs a name: give one in its config.yaml, or send the path of its folder.")
        plan.org = deployed_org(plan.name)
    else:
        plan.org = plan.org.replace(str(folder), source)  # one with no name is known by its path, as in an import
    return plan


def dump(plan: Plan) -> tuple[Any, list[dict[str, str]]]:
    """Take the secrets out of a plan, and return both as JSON."""
    secrets = [planned.fields.pop("secrets", {}) for planned in plan.walk()]
    return clean(_PLAN.dump_python(plan, mode="json")), secrets


def of(deploy: Deploy) -> Plan:
    """Return a deploy's plan. Once it has ended that sets no secrets, so a rollback keeps the present ones."""
    plan = _PLAN.validate_python(deploy.plan)
    if deploy.ciphertext:
        for planned, secrets in zip(plan.walk(), deploy.secrets, strict=True):
            planned.fields["secrets"] = secrets
    return plan


def _within(folder: Path, place: Place) -> Place:
    return "" if place[0] in ("", folder) else os.path.relpath(place[0], folder), place[1]
