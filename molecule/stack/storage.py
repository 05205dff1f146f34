"""Which storage a data folder's stack uses, so that every command on that folder comes to the same."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from molecule.stack import StackError
from molecule.stack.folder import DataFolder, write_private
from workspaces.infrastructure.storage import VARIABLE, Bucket

if TYPE_CHECKING:
    from workspaces.infrastructure.storage.folder import FolderStorage
    from workspaces.infrastructure.storage.s3 import S3Storage

RECORD = "storage.url"


def settings_in(env: Mapping[str, str]) -> dict[str, str]:
    """Return the variables that say where storage is and how to get in."""
    url = env.get(VARIABLE, "").strip()
    return {VARIABLE: url} | {name: value for name, value in env.items() if url and name.startswith("AWS_")}


def adopt(settings: Mapping[str, str]) -> None:
    """Make this process use a running stack's storage. The shell's AWS_ variables go, since they would not mix."""
    for name in settings_in(os.environ | {VARIABLE: settings.get(VARIABLE, "")}):
        os.environ.pop(name, None)
    os.environ.update(settings_in(settings))


def bucket_of(folder: DataFolder) -> Bucket | None:
    """Return the bucket that the environment names. Refuses to do without one for a folder that had one."""
    record = folder.path / RECORD
    if url := os.environ.get(VARIABLE, "").strip():
        try:
            return Bucket.at(url)
        except ValueError as error:
            raise StackError(str(error)) from None
    if record.exists():
        raise StackError(
            f"The files of {folder} are in {record.read_text().strip()}, so set {VARIABLE} and the AWS_ variables. "
            f"If you have moved them into {folder.files}, delete {record}."
        )
    return None


def record(folder: DataFolder) -> None:
    """Note in the folder that its files are in S3, if they are."""
    if bucket := bucket_of(folder):
        write_private(folder.path / RECORD, f"{bucket}\n")


def opened(folder: DataFolder) -> "FolderStorage | S3Storage":
    """Return a folder's storage, for a command that has none of Django's settings."""
    from django.conf import settings

    if not settings.configured:
        settings.configure()
    if bucket := bucket_of(folder):
        from workspaces.infrastructure.storage.s3 import S3Storage

        return S3Storage(bucket)
    from workspaces.infrastructure.storage.folder import FolderStorage

    return FolderStorage(folder.files)
