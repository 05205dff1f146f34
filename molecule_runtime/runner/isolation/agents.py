"""Turns an agent's `isolation`, `allow_hosts` and `allow_paths` into a policy."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.models import providers
from molecule_runtime.models.request.options import Options
from molecule_runtime.runner import cache
from molecule_runtime.runner.isolation import host, protected, rules
from molecule_runtime.runner.isolation.network.hosts import Entry
from molecule_runtime.runner.isolation.policy import Policy
from molecule_runtime.spec import AgentSpec

LEAST_MEMORY = 1 << 20


class Unconfinable(Exception):
    """An agent cannot be confined as it asks, and so must not run."""


def check(spec: AgentSpec) -> list[str]:
    """Raise `Unconfinable` for a value that cannot be meant, and return warnings."""
    config = spec.runtime_config
    for entry in config.allow_hosts:
        try:
            Entry.parse(entry)
        except ValueError as error:
            raise Unconfinable(f"runtime_config.allow_hosts: {error}") from None
    for path in config.allow_paths:
        if not path.startswith("/") or "\0" in path:
            raise Unconfinable(f"runtime_config.allow_paths: {path!r} is not an absolute path.")
    if config.memory_limit and config.memory_limit < LEAST_MEMORY:
        raise Unconfinable(
            f"runtime_config.memory_limit: {config.memory_limit:d} bytes is too little; write it as 512m."
        )
    unused = config.allow_hosts and config.isolation != "strict"
    return ["allow_hosts limits nothing, since isolation is not strict."] if unused else []


def policy_for(
    spec: AgentSpec, secrets: Mapping[str, str], python: str = sys.executable, others: rules.Paths = ()
) -> Policy:
    """Write an agent's policy for this machine. Raises `Unconfinable` if the agent must not run here."""
    config = spec.runtime_config
    check(spec)
    if config.isolation == "none":
        return Policy()
    strict = config.isolation == "strict"
    if strict and (why := host.find().not_strict):
        raise Unconfinable(f"its isolation is strict, which this machine cannot give, since {why}.")
    folders = [Path(spec.config_path).absolute()] if spec.config_path else []
    unchanging = [*filter(None, map(_version_around, folders))]
    own = [] if unchanging else folders
    if python != sys.executable:
        unchanging.append(Path(python).parents[1])
    skills = {Path(script.path).parent for skill in spec.skills for script in skill.scripts}
    skills |= {Path(skill.folder) for skill in spec.skills if skill.folder}
    working = (config.model_extra or {}).get("working_directory")
    policy = rules.policy(
        readable=[*unchanging, *(own if strict else ())],
        writable=() if strict else own,
        allowed=[*config.allow_paths, *skills, *(_programs_and_certificates(spec, secrets) if strict else ())],
        working=[Path(spec.config_path, str(working))] if working else (),
        hosts=[*config.allow_hosts, *_model_hosts(spec, secrets)] if strict else None,
        others=others,
        hidden=[file for folder in own for file in protected.key_files(folder)],
    )
    return replace(policy, scratch=_scratch(spec)) if strict else policy


def _scratch(spec: AgentSpec) -> list[str]:
    """List the places that programs write to whatever TMPDIR says."""
    return ["/dev/shm", *([f"/tmp/openclaw-state-locks-{os.geteuid()}"] if spec.runtime == "openclaw" else [])]


def _version_around(folder: Path) -> Path | None:
    """Return the deployed version that a folder is part of."""
    versions = cache.folder() / "versions"
    return next((each for each in (folder, *folder.parents) if each.parent == versions), None)


def _programs_and_certificates(spec: AgentSpec, secrets: Mapping[str, str]) -> Iterator[str]:
    commands = [server.command for server in spec.mcp_servers.values()]
    with suppress(ValueError):
        commands += shlex.split(spec.runtime_config.command)[:1]
    yield from filter(None, map(shutil.which, filter(None, commands)))
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        yield from filter(None, [secrets.get(name) or os.environ.get(name)])


def _model_hosts(spec: AgentSpec, secrets: Mapping[str, str]) -> Iterator[str]:
    """List where its models are. Only the model library knows that of a provider which is not in `providers`."""
    models = {spec.model, *(each.model for each in spec.phases), *(each.model for each in spec.palette if each.skill)}
    with suppress(ValueError):  # preflight reports it
        models.update(Options.of(spec).fallback_models)
    for model in models:
        with suppress(Failure, ValueError):
            endpoint = providers.endpoint(model, secrets)
            bedrock = f"https://bedrock-runtime.{providers.aws_region(secrets)}.amazonaws.com"
            url = urlsplit(endpoint.base_url or (bedrock if endpoint.provider == "bedrock" else ""))
            Entry.parse(entry := f"[{url.hostname or ''}]:{url.port or (80 if url.scheme == 'http' else 443)}")
            yield entry
