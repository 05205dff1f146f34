"""Packs and compares the vectors of items. It needs no pgvector, which a database may lack."""

import math
import operator
import struct
from collections.abc import Sequence


def unit(vector: Sequence[float]) -> list[float]:
    length = math.hypot(*vector) or 1
    return [number / length for number in vector]


def pack(vectors: Sequence[Sequence[float]]) -> bytes:
    return b"".join(struct.pack(f"<{len(vector)}f", *unit(vector)) for vector in vectors)


def similarity(packed: bytes, wanted: Sequence[float]) -> float:
    """Return the greatest cosine between a vector of length 1 and any of the packed ones, which have its dimensions."""
    return float(max(sum(map(operator.mul, each, wanted)) for each in struct.iter_unpack(f"<{len(wanted)}f", packed)))
