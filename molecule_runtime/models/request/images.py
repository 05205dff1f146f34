"""Reads attached images, once for a turn."""

import base64
import logging
import re
from collections.abc import Iterable
from typing import NamedTuple

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import FileRef

logger = logging.getLogger(__name__)

LARGEST = 3_750_000  # bytes: 5 MB once encoded, which is what Anthropic takes
SIGNATURES = {"image/png": rb"\x89PNG", "image/jpeg": rb"\xff\xd8\xff", "image/gif": rb"GIF8", "image/webp": rb"RIFF"}


class Image(NamedTuple):
    media_type: str
    base64: str

    @property
    def url(self) -> str:
        return f"data:{self.media_type};base64,{self.base64}"


class Images:
    """Holds the images that a model is shown. Any other file, and an image that no provider takes, is only named."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.shown: dict[str, Image] = {}
        self._seen: set[str] = set()

    async def load(self, files: Iterable[FileRef]) -> None:
        for file in files:
            if file.id not in self._seen and file.media_type.startswith("image/") and file.size <= LARGEST:
                self._seen.add(file.id)
                content = await self._read(file)
                kinds = [kind for kind, signature in SIGNATURES.items() if re.match(signature, content)]
                if kinds and len(content) <= LARGEST:
                    self.shown[file.id] = Image(kinds[0], base64.b64encode(content).decode())

    async def _read(self, file: FileRef) -> bytes:
        try:
            return await self.run.read_file(file.id)
        except Exception as error:
            if file in self.run.request.files:
                raise
            logger.info("The earlier attachment %s is left out: %s", file.id, error)
            return b""
