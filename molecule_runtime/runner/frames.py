"""What travels between a worker and its runners: one JSON object a line."""

import json
from typing import Any

LONGEST = 512 * 1024**2

# A lifeline carries single bytes to the template, and back an exit code, or `FAILED` and a line that says why.
SUSPEND, RESUME = b"S", b"R"
FAILED = b"!"


def encode(**frame: Any) -> bytes:
    return json.dumps(frame, separators=(",", ":"), default=str).encode() + b"\n"
