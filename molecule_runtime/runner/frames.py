"""What travels between a worker and its runners: one JSON object a line.

A `memoryview` in a frame travels as raw bytes, since base64 in JSON would take most of a restore's time. The bytes come
first, after a line that lists their sizes, and the frame has `{RAW: n}` in the place of each.
"""

import json
from collections import deque
from typing import Any

RAW = "\0raw"
LONGEST = 512 * 1024**2
READ_BYTES = 96 * 1024  # a larger buffer would be mapped anew for each read

# A lifeline carries single bytes to the template, and back an exit code, or `FAILED` and a line that says why.
SUSPEND, RESUME = b"S", b"R"
FAILED = b"!"
# A request for a runner is one byte, which says whether it needs a relay to the network.
FORK, FORK_WITH_RELAY = b"F", b"N"


def encode(**frame: Any) -> bytes:
    raw: list[memoryview] = []

    def other(value: object) -> object:
        if not isinstance(value, memoryview):
            return str(value)
        raw.append(value)
        return {RAW: len(raw) - 1}

    line = json.dumps(frame, separators=(",", ":"), default=other).encode() + b"\n"
    return b"".join([json.dumps([len(each) for each in raw]).encode(), b"\n", *raw, line]) if raw else line


class Decoder:
    """Takes bytes as they arrive, and gives the frames that they complete. Bad ones raise `ValueError`."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._searched = 0  # no line ends before this
        self._sizes: deque[int] = deque()
        self._raw: list[bytes] = []

    def feed(self, data: bytes) -> list[dict[str, Any]]:
        if len(self._unread) + sum(map(len, self._raw)) > LONGEST:
            raise ValueError("The frame is too long.")
        self._unread += data
        frames: list[dict[str, Any]] = []
        while True:
            while self._sizes and len(self._unread) >= self._sizes[0]:
                self._raw.append(self._take(self._sizes.popleft()))
            if self._sizes:
                return frames
            if (end := self._unread.find(b"\n", self._searched)) < 0:
                self._searched = len(self._unread)
                return frames
            if (line := self._take(end + 1)).startswith(b"["):
                self._sizes += map(int, line[1:-2].split(b","))
            else:
                frames.append(json.loads(line, object_hook=self._put_back if self._raw else None))
                self._raw = []

    def _take(self, size: int) -> bytes:
        taken, self._searched = bytes(self._unread[:size]), 0
        del self._unread[:size]
        return taken

    def _put_back(self, value: dict[str, Any]) -> object:
        return self._raw[value[RAW]] if value.get(RAW) in range(len(self._raw)) else value
