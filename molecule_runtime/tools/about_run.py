"""Tools about the run itself, which every agent has. Written out, so that no runner pays to build their schemas."""

from typing import Any

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.tool import Tool, current_call
from molecule_runtime.text import encoding_of

PAGE = 50_000  # characters


async def _status(arguments: dict[str, Any]) -> dict[str, Any]:
    return current_call().run.status()


async def _read_attachment(arguments: dict[str, Any]) -> str:
    call, offset = current_call(), arguments.get("offset") or 0
    file_id, attached = str(arguments.get("file_id")), {file.id: file.name for file in call.files}
    if not isinstance(offset, int) or offset < 0:
        raise Failure("offset must be a whole number of characters, 0 or more.")
    try:
        content = await call.aread_file(file_id)
    except Failure as failure:
        listed = ", ".join(f"{key} ({name})" for key, name in attached.items())
        raise Failure(f"{failure} Your attachments: {listed or 'none'}.") from None
    return page_of(as_text(content, attached.get(file_id, file_id), "; give its id to a tool"), offset)


def as_text(content: bytes, name: str, advice: str = "") -> str:
    text = content.decode(encoding_of(content), errors="replace").removeprefix("\ufeff")
    if "\0" in text or text.count("\ufffd") > len(text) / 10 or content.startswith(b"%PDF"):
        raise Failure(f"{name} is not text ({len(content)} bytes){advice}.")
    return text


def page_of(text: str, offset: int) -> str:
    end = offset + PAGE
    return text[offset:end] + (f"\n[{len(text) - end} more characters; go on at offset {end}]" if text[end:] else "")


RUN_TOOLS = (
    Tool(
        name="get_run_status",
        description="Tell how many steps, tokens and seconds this run has used, and what its limits are.",
        parameters={"type": "object", "properties": {}},
        invoke=_status,
        idempotent=True,
    ),
    Tool(
        name="read_attachment",
        description="Read a text file by its id: an attachment, or one that your task made. A long one comes in parts.",
        parameters={
            "type": "object",
            "properties": {"file_id": {"type": "string"}, "offset": {"type": "integer", "minimum": 0}},
            "required": ["file_id"],
        },
        invoke=_read_attachment,
        idempotent=True,
        needs_files=True,
    ),
)
