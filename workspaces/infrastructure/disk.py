"""Finds disks that are full, or nearly: ours by measuring them, and any other by the writes that it refuses."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from django.conf import settings
from redis import RedisError

from workspaces.infrastructure import broker

DATABASE, FILES = "The database's disk", "The disk for files"
REMEMBERED_S = 10  # a step that is held back is tried again far more often

_noted: dict[str, float] = {}


def is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def note_refusal(disk: str) -> None:
    """Tell every process that a write found no room. It goes through Redis, since Postgres may have none either."""
    if (now := time.monotonic()) >= _noted.get(disk, 0) + 1:
        _noted[disk] = now
        with suppress(RedisError), broker.client() as redis:
            redis.set(_key(disk), 1, ex=REMEMBERED_S)


def shortages() -> list[str]:
    """Return a sentence for each disk that needs room. None names a path, because /health takes no credential."""
    return [*_measured()] or [*_refusing()]


def _measured() -> Iterator[str]:
    data: Path = settings.DATA_DIR
    folders = {
        "The data folder's disk": next(folder for folder in (data, *data.parents) if os.access(folder, os.F_OK)),
        FILES: settings.MEDIA_ROOT,
        DATABASE: data / "postgres" / "data",
    }
    devices = set()
    for disk, folder in folders.items():
        with suppress(OSError):
            if (device := folder.stat().st_dev) not in devices:
                devices.add(device)
                if shortage := _shortage(os.statvfs(folder)):
                    yield f"{disk} is {shortage}."


def _shortage(usage: os.statvfs_result) -> str:
    free, size = usage.f_bavail * usage.f_frsize, usage.f_blocks * usage.f_frsize
    if free < min(settings.MIN_FREE_DISK_MB * 2**20, size / 10):
        return f"nearly full: {free >> 20} MB are free" if free >> 20 else "full"
    if usage.f_favail < min(1000, usage.f_files / 10):
        return f"{'nearly ' if usage.f_favail else ''}full: it has room for {usage.f_favail} more files"
    return ""


def _refusing() -> Iterator[str]:
    disks = (DATABASE, FILES)
    with suppress(RedisError), broker.client(timeout=0.5) as redis:
        yield from (f"{disk} is full: it refuses writes." for disk in disks if redis.exists(_key(disk)))


def _key(disk: str) -> str:
    return f"molecule:full:{disk}"
