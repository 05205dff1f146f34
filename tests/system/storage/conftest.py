import os
from contextlib import closing

import pytest
from django.core.files.storage import default_storage

from tests.molecule.conftest import empty_database, shell  # noqa: F401
from tests.system.storage.seaweed import Seaweed
from workspaces.infrastructure.storage import Bucket


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    with closing(Seaweed(tmp_path_factory.mktemp("seaweed"))) as seaweed:
        seaweed.start()
        yield seaweed


@pytest.fixture
def use_s3(seaweed, settings, monkeypatch):
    """Puts this process's `default_storage` in S3, and returns the variables that do the same for another."""

    def use_s3(timeout=10, **changes):
        env = seaweed.env(**changes)
        for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        for name, value in env.items():
            monkeypatch.setenv(name, value)
        options = {"bucket": Bucket.at(env["MOLECULE_STORAGE_URL"]), "timeout": timeout}
        backend = {"BACKEND": "workspaces.infrastructure.storage.s3.S3Storage", "OPTIONS": options}
        settings.STORAGES = settings.STORAGES | {"default": backend}
        assert default_storage.place == options["bucket"]
        return env

    return use_s3
