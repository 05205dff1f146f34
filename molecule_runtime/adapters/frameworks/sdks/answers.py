"""Writes an agent's output as the answer."""

from typing import Any

from pydantic_core import to_json


def as_answer(output: Any) -> str:
    return output if isinstance(output, str) else to_json(output, fallback=str, bytes_mode="base64").decode()
