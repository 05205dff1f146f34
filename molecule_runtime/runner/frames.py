"""What travels between a worker and its runners: one JSON object a line."""

import json
from typing import Any

LONGEST = 512 * 1024**2


def encode(**frame: Any) -> bytes:
    return json.dumps(frame, separators=(",", ":"), default=str).encode() + b"\n"
