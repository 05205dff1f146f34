"""Runs our own loop: call the model, run its tool calls, and again, until it answers."""

import os
from collections.abc import Mapping
from contextlib import aclosing

from molecule_runtime.adapters.base import Adapter
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import open_calls
from molecule_runtime.models import providers
from molecule_runtime.models.request.options import Options
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.session import Session
from molecule_runtime.spec import AgentSpec


class BuiltinAdapter(Adapter):
    requires = ("openai", "anthropic", "pydantic_ai")
    unwinds = True

    def __init__(self, spec: AgentSpec, env: Mapping[str, str] = os.environ) -> None:
        super().__init__(spec)
        self.env = env

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        # An agent's own environment is given the SDKs that its models need.
        return Options.problems(spec, env, (lambda _: None) if spec.requirements else providers.require_sdk)

    @classmethod
    def preload(cls) -> None:
        from molecule_runtime.adapters.warm_up import warm_up

        warm_up()

    async def run(self, run: Run) -> str:
        async with aclosing(Session(run, self.env)) as models:
            while (answer := stop_reasons.answer_in(run.entries)) is None:
                if calls := open_calls(run.entries):
                    await run.call_tools(calls)
                await run.before_step()
                await run.reply(await models.reply())
        return answer
