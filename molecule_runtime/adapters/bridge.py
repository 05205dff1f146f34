"""Runs an adapter written for the Molecule AI platform: a class whose `create_executor` gives an A2A executor."""

import asyncio
import logging
import os
from dataclasses import dataclass
from typing import Any

from a2a.helpers import get_artifact_text, get_message_text, new_text_message
from a2a.server.agent_execution import RequestContext
from a2a.server.context import ServerCallContext
from a2a.server.events.event_queue import Event, EventQueue
from a2a.types import Message, Role, SendMessageRequest, Task, TaskArtifactUpdateEvent, TaskState, TaskStatus

from molecule_runtime.adapters.base import Adapter, Capabilities
from molecule_runtime.kernel import Failure, Run
from molecule_runtime.kernel.ending import Misdeployed, describe
from molecule_runtime.kernel.transcript import Input, Reply
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.skills.prompt import in_full

logger = logging.getLogger(__name__)

FAILED = (TaskState.TASK_STATE_FAILED, TaskState.TASK_STATE_REJECTED, TaskState.TASK_STATE_CANCELED)
UNFINISHED = (TaskState.TASK_STATE_SUBMITTED, TaskState.TASK_STATE_WORKING)


@dataclass
class AdapterConfig:
    model: str
    system_prompt: str
    tools: list[str]  # the names of the skills
    runtime_config: dict[str, Any]
    config_path: str
    workspace_id: str
    prompt_files: list[str]
    a2a_port: int
    heartbeat: None = None  # the worker renews the lease


class Bridge(Adapter):
    capabilities = Capabilities(resume="none")  # an executor shows no steps

    def __init__(self, spec: AgentSpec, foreign: Any) -> None:
        super().__init__(spec)
        self.foreign = foreign
        self._executor: Any = None
        self._setting_up = asyncio.Lock()
        if seconds := getattr(foreign, "idle_timeout_override", lambda: None)():
            self.capabilities = Capabilities(resume="none", idle_timeout_seconds=seconds)  # type: ignore[misc]

    async def run(self, run: Run) -> str:
        if done := [entry for entry in run.entries if isinstance(entry, Reply)]:
            return done[-1].text
        if run.request.dry_run:
            raise Failure("dry_run: An executor runs its tools by itself, so nothing here could hold them back.")
        executor, context, events = await self._set_up(run), _context(run), _Events(run)
        try:
            await executor.execute(context, events)
        except asyncio.CancelledError:
            try:
                await executor.cancel(context, events)
            except Exception as error:
                logger.warning("The executor could not cancel its work: %s", run.agent.mask(describe(error)))
            raise
        return (await run.reply(Reply(text=events.answer()))).text

    async def _set_up(self, run: Run) -> Any:
        async with self._setting_up:
            if self._executor is None:
                config = AdapterConfig(
                    model=self.spec.model,
                    system_prompt="\n\n".join(filter(None, [self.spec.system_prompt, *in_full(self.spec)])),
                    tools=[skill.id for skill in self.spec.skills],
                    runtime_config=self.spec.runtime_config.model_dump()
                    | {"max_steps": self.spec.runtime_config.max_steps},
                    config_path=self.spec.config_path,
                    workspace_id=os.environ.get("WORKSPACE_ID", ""),
                    prompt_files=[],  # they are in `system_prompt`
                    a2a_port=self.spec.a2a.get("port", 8000),
                )
                try:
                    await self.foreign.setup(config)
                    self._executor = await self.foreign.create_executor(config)
                except ImportError as error:
                    raise Misdeployed(describe(error)) from error
        return self._executor


def _context(run: Run) -> RequestContext:
    """Make the executor's request, with the conversation so far as the history of its A2A task."""
    ids = {"task_id": run.request.id, "context_id": run.request.context_id or run.request.id}
    history = [
        new_text_message(entry.text, role=Role.ROLE_USER if isinstance(entry, Input) else Role.ROLE_AGENT, **ids)
        for entry in run.history
        if isinstance(entry, Input | Reply) and entry.text
    ]
    status = TaskStatus(state=TaskState.TASK_STATE_WORKING)
    return RequestContext(
        ServerCallContext(),
        SendMessageRequest(message=new_text_message(run.task, role=Role.ROLE_USER, **ids)),
        ids["task_id"],
        ids["context_id"],
        Task(id=ids["task_id"], context_id=ids["context_id"], status=status, history=history) if history else None,
    )


class _Events(EventQueue):
    """Collects an executor's events into its answer. Every event counts as progress."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.status: TaskStatus | None = None
        self.message: str | None = None
        self.artifacts: dict[str, str] = {}

    async def enqueue_event(self, event: Event) -> None:
        self.run.output()
        if isinstance(event, Message):
            self.message = get_message_text(event)
        elif isinstance(event, TaskArtifactUpdateEvent):
            name, text = event.artifact.artifact_id, get_artifact_text(event.artifact)
            self.artifacts[name] = self.artifacts.get(name, "") + text if event.append else text
            self.run.output(text)
        else:
            self.status = event.status
            if isinstance(event, Task):
                self.artifacts |= {artifact.artifact_id: get_artifact_text(artifact) for artifact in event.artifacts}

    def answer(self) -> str:
        said = get_message_text(self.status.message) if self.status else ""
        if self.status and self.status.state in FAILED:
            raise Failure(said or f"The executor ended its task as {TaskState.Name(self.status.state)}.")
        if self.message is not None:
            return self.message
        if (self.status.state in UNFINISHED) if self.status else not self.artifacts:
            raise Failure("The executor returned without a message, and without finishing its task.")
        made = "\n\n".join(self.artifacts.values())
        return (made or said) if self.status and self.status.state == TaskState.TASK_STATE_COMPLETED else (said or made)
