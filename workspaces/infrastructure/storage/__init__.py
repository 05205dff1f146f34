"""The two backends of Django's `default_storage`: the data folder and S3.

Both store an object whole or not at all, and replace one of the same name. Their faults are `OSError`s:
`FileNotFoundError` for an object that is not there, the system's own for a full disk, and else a `StorageError`.
"""

import re
from typing import NamedTuple, Self

VARIABLE = "MOLECULE_STORAGE_URL"
SCRATCH = ".scratch"  # a folder in storage, whose objects no row names
TIMEOUT_S = 10
BACKUP_LOCK = int.from_bytes(b"backup")  # an advisory lock in Postgres


class StorageError(OSError):
    """Storage cannot be used for now. The message is a sentence that names the cause, and holds no key."""

    summary = "Storage is unavailable"  # for callers who may not learn where it is


class StorageRefusal(StorageError, PermissionError):
    """Storage cannot be used until a person mends its keys, its permissions or its bucket."""

    summary = "Storage refuses the platform"


class Bucket(NamedTuple):
    """A place in S3."""

    name: str
    prefix: str

    @classmethod
    def at(cls, url: str) -> Self:
        found = re.fullmatch(r"s3://([a-zA-Z0-9][\w.-]{1,254})((?:/[^/\\?#\x00-\x1f]+)*)/?", url, re.ASCII)
        if not found or {".", ".."} & set(found[2].split("/")):
            # Not quoted, since a wrong one may well hold keys.
            raise ValueError(
                f"{VARIABLE} must be s3://bucket or s3://bucket/prefix. The server's address goes in "
                "AWS_ENDPOINT_URL, and its keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            )
        return cls(found[1], found[2].lstrip("/"))

    def __str__(self) -> str:
        return f"s3://{self.name}/{self.prefix}".rstrip("/")
