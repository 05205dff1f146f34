import uuid

from pydantic import BaseModel, Field

from molecule_runtime.kernel.transcript import Entry, FileRef


class Focus(BaseModel):
    """Narrows an agent for one run or one phase."""

    skill: str = ""
    model: str = ""
    prompt_prefix: str = ""
    tools: list[str] | None = None


class Request(BaseModel):
    """The work that a turn is given. `id` is the same in every turn of one delegation."""

    task: str
    id: str = Field(default_factory=lambda: str(uuid.uuid4()))
    context_id: str = ""
    history: list[Entry] = []  # the conversation so far; see transcript.exchange
    files: list[FileRef] = []
    focus: Focus = Focus()
    dry_run: bool = False
    seconds_left: float | None = None  # until the deadline
