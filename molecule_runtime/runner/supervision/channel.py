"""The worker's end of a socket to a runner."""

import socket
import threading
from typing import Any

from molecule_runtime.runner import frames


class Channel:
    """Sends and receives frames without blocking, since the runner may have stopped reading. Any thread may send."""

    def __init__(self, ours: socket.socket) -> None:
        ours.setblocking(False)
        self.socket = ours
        self.ready = False
        self.unsent = bytearray()
        self._decoder = frames.Decoder()
        self._sending = threading.Lock()

    def send(self, **frame: Any) -> None:
        self.flush(frames.encode(**frame))

    def flush(self, more: bytes = b"") -> None:
        with self._sending:
            self.unsent += more
            try:
                del self.unsent[: self.socket.send(self.unsent)]
            except BlockingIOError:
                pass
            except OSError:
                self.unsent.clear()  # reading goes on to the end of what the runner sent, and then finds it gone

    def receive(self) -> list[dict[str, Any]]:
        """Return the frames that came. Raises `BlockingIOError` if nothing has, and `OSError` if nothing more will."""
        if not (data := self.socket.recv(frames.READ_BYTES)):
            raise ConnectionResetError
        return self._decoder.feed(data)
