"""Keeps the agent's profile in step with its folder and its secrets. A broken edit leaves the last good one in use."""

import itertools
import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from uuid import UUID

from molecule_runtime.agent.preflight import preflight
from molecule_runtime.config import ConfigError, Files, load_spec
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.spec import AgentSpec
from molecule_runtime.standalone.platform import Platform, Refusal
from molecule_runtime.standalone.preflight import check_agent

logger = logging.getLogger(__name__)

SETTLE_S = 0.2  # a save is often several writes, and what lies between them may even be valid


@dataclass(frozen=True)
class Sources:
    """The options that say where the agent's spec comes from."""

    config_path: Path
    parent_id: UUID | None = None
    adapter_module: str = ""
    model: str = ""

    def read(self, files: Files) -> AgentSpec:
        spec = load_spec(self.config_path, {"model": self.model} if self.model else {}, files).spec
        spec.runtime_config.adapter_module = self.adapter_module or spec.runtime_config.adapter_module
        for warning in files.warnings:
            logger.warning("%s", warning)
        ceiling = spec.runtime_config.native_session_ceiling_seconds is not None
        keys = [key for key in ("initial_prompt", "idle_prompt", "palette") if getattr(spec, key)]
        for key in keys + ["native_session_ceiling_seconds"] * ceiling:
            logger.warning("%s takes effect only in the workspace's configuration on the platform.", key)
        return spec


class Configuration:
    def __init__(self, sources: Sources, platform: Platform, pool: Pool, env: Mapping[str, str]) -> None:
        self.sources, self.platform, self.pool, self.env = sources, platform, pool, env
        self.files = Files()
        self.spec = sources.read(self.files)
        self.pulled: dict[str, str] = {}
        self._pulled_at: int | None = None  # the workspace's revision on the platform
        self._shared = ""
        self._revisions = itertools.count(1)
        self._lock = threading.Lock()

    def start(self) -> None:
        """Pull the secrets and make the first profile."""
        self.pulled = self.platform.get(f"{self.platform.workspace}/secrets/values")
        self._shared = self._shared_context()
        self.profile = self._profile(self.spec)

    def for_turn(self, revision: int) -> Profile:
        """Return the profile for a turn, pulling the secrets again if the workspace's revision has changed."""
        with self._lock:
            if revision != self._pulled_at:
                pulled = self.platform.get(f"{self.platform.workspace}/secrets/values")
                if self._pulled_at is not None or pulled != self.pulled:  # a restart changes the revision alone
                    self.pulled = pulled
                    self.profile = self._profile(self.spec)
                self._pulled_at = revision
            profile = self.profile
        if problems := preflight(profile.spec, profile.secrets):
            raise Failure(" ".join(problems))
        return profile

    def reload(self) -> bool:
        """Put an edit of the folder into use, and say if there was one. Raises `Failure` once for a broken edit."""
        if not self.files.changed():
            return False
        time.sleep(SETTLE_S)
        self.files = Files()
        try:
            spec = self.sources.read(self.files)
        except ConfigError as error:
            raise Failure(str(error)) from None
        if spec == self.spec:
            return False
        check_agent(self.pool, self._profile(spec))
        with self._lock:
            self.spec, self.profile = spec, self._profile(spec)
        return True

    def _profile(self, spec: AgentSpec) -> Profile:
        """Make a new profile. Of this process's own variables, it gets only those that the spec asks for."""
        asked = spec.runtime_config.required_env + [n for s in spec.mcp_servers.values() for n in s.required_env]
        secrets = {name: self.env[name] for name in asked if self.env.get(name)} | self.pulled
        prompt = "\n\n".join(filter(None, [spec.system_prompt, self._shared]))
        spec = spec.model_copy(update={"system_prompt": prompt})
        return Profile(self.platform.workspace_id, next(self._revisions), spec, secrets)

    def _shared_context(self) -> str:
        if not (parent_id := self.sources.parent_id):
            return ""
        try:
            shared = self.platform.get(f"/workspaces/{parent_id}/shared-context")
        except Refusal as refusal:
            raise Failure(f"PARENT_ID {parent_id} is not an ancestor of this workspace: {refusal}") from None
        return "\n\n".join(f"## Shared: {file['path']}\n\n{file['content']}" for file in shared)
