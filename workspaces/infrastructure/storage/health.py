"""Tells every process when one of them cannot use storage, so that /health need not wait for it."""

import logging
from contextlib import suppress
from typing import TYPE_CHECKING, cast

from django.core.files.storage import default_storage
from redis import RedisError

from workspaces.infrastructure import broker
from workspaces.infrastructure.storage import StorageError

if TYPE_CHECKING:
    from workspaces.infrastructure.storage.folder import FolderStorage
    from workspaces.infrastructure.storage.s3 import S3Storage

logger = logging.getLogger(__name__)

KEY = "molecule:storage"
REMEMBERED_S = 45  # longer than a check of a silent server takes to fail again


def check() -> None:
    """Try storage, so that a fault shows before any work meets it."""
    try:
        cast("FolderStorage | S3Storage", default_storage).check()
    except StorageError as error:
        note(error)
    else:
        with suppress(RedisError), broker.client() as redis:
            redis.expire(KEY, 2, lt=True)  # not deleted: a worker with keys of its own may be noting it each second


def note(error: StorageError) -> None:
    with suppress(RedisError), broker.client() as redis:
        if redis.set(KEY, str(error), ex=REMEMBERED_S, get=True) != str(error).encode():
            logger.warning("%s", error, extra={"event": "storage.failing"})


def faults() -> list[str]:
    """Return the fault that a process has lately met, if there is one."""
    with suppress(RedisError), broker.client(timeout=0.5) as redis:
        if isinstance(fault := redis.get(KEY), bytes):
            return [fault.decode()]
    return []
