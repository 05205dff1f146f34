"""The work that a turn is given."""

import uuid

from pydantic import BaseModel, Field

from molecule_runtime.kernel.transcript import Entry, FileRef


class Focus(BaseModel):
    """Narrows an agent for one run or one phase."""

    skill: str = ""
    model: str = ""
    prompt_prefix: str = ""
    tools: list[str] | None = None


class Retry(BaseModel):
    """What a retry knows of the earlier work whose steps it goes on from."""

    first_id: str  # of the work that began the transcript; calls keep the idempotency keys that they had in it
    redone: dict[str, str] = {}  # by call: the work that went back before it, and so gave it a new key
    entries: int = 0  # those taken over, which count against no limit of this work
    note: str = ""  # what a person says was mended


class Request(BaseModel):
    """The work that a turn is given. `id` is the same in every turn of one delegation."""

    task: str
    id: str = Field(default_factory=lambda: str(uuid.uuid4()))
    context_id: str = ""
    source_id: str = ""  # of the workspace that asked, since a `context_id` holds only between two parties
    history: list[Entry] = []  # the conversation so far; see transcript.exchange
    files: list[FileRef] = []
    focus: Focus = Focus()
    dry_run: bool = False
    load_only: bool = False  # the agent's code is loaded, to check it, and nothing is run
    seconds_left: float | None = None  # until the deadline
    retry: Retry | None = None

    def key_of(self, call_id: str) -> str:
        """Return the idempotency key of a call, which is the same in every turn and in a retry."""
        scope = self.retry.redone.get(call_id, self.retry.first_id) if self.retry else self.id
        return str(uuid.uuid5(uuid.NAMESPACE_URL, f"{scope}/{call_id}"))
