import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from django.core.files.base import ContentFile

from tests.harness.fleet import minimal_environment
from tests.settings import ENVIRONMENT
from workspaces.infrastructure.storage import Bucket, StorageError
from workspaces.infrastructure.storage.folder import FolderStorage


@pytest.fixture
def storage(tmp_path):
    return FolderStorage(tmp_path / "files")


def test_an_object_is_private_and_on_disk_with_its_folders_before_save_returns(storage, tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    path = Path(storage.path(storage.save("workdirs/ab/pack", ContentFile(b"bytes"))))
    ours = [path, *path.parents[:3]]
    assert [each.stat().st_mode & 0o777 for each in ours] == [0o600, 0o700, 0o700, 0o700]
    assert {each.stat().st_ino for each in (*ours, tmp_path)} <= synced


@pytest.mark.parametrize(
    ("number", "kind"), [(errno.ENOSPC, OSError), (errno.EIO, StorageError), (errno.EROFS, PermissionError)]
)
def test_a_write_that_fails_leaves_the_old_object_whole(storage, monkeypatch, number, kind):
    def fail(descriptor):
        raise OSError(number, os.strerror(number))

    assert [storage.save("a", ContentFile(content)) for content in (b"first", b"old")] == ["a", "a"]
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(kind, match=os.strerror(number)) as raised:
        storage.save("a", ContentFile(b"new"))
    assert isinstance(raised.value, StorageError) == (number != errno.ENOSPC)
    assert (list(storage.names()), Path(storage.path("a")).read_bytes()) == (["a"], b"old")


def test_only_a_bucket_and_a_prefix_make_a_storage_url():
    assert [Bucket.at(url) for url in ("s3://b.1/", "s3://b-1/a/b c/")] == [("b.1", ""), ("b-1", "a/b c")]
    for url in ("bucket", "gs://bucket", "s3://", "s3:///a", "s3://k:s@b1", "s3://b1:9000", "s3://b1/..", "s3://b1?x"):
        with pytest.raises(ValueError, match="must be s3://bucket"):
            Bucket.at(url)


@pytest.mark.slow
def test_boto3_is_not_loaded_without_s3(tmp_path):
    code = """
import sys, django; django.setup()
import molecule.urls, molecule.stack.archive, workspaces.tasks
from django.core.files.storage import default_storage
default_storage.check()
print([name for name in ("boto3", "botocore") if name in sys.modules])
"""
    env = minimal_environment(tmp_path) | ENVIRONMENT | {"DJANGO_SETTINGS_MODULE": "molecule.settings"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "[]\n"
