"""Tells a model call and a hand-off whose they are, which the SDK does not."""

from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from molecule_runtime.kernel.transcript import Reply


@dataclass
class Speaker:
    agent: Any  # None where code calls a model by itself
    reply: Reply | None = None

    @property
    def name(self) -> str:
        return self.agent.name if self.agent else ""

    @property
    def is_guarded(self) -> bool:
        """Whether a guardrail may yet stop what it says."""
        return bool(self.agent and (self.agent.input_guardrails or self.agent.output_guardrails))


speaker: ContextVar[Speaker] = ContextVar("speaker")
