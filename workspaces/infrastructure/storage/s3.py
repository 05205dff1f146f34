"""Storage in S3. boto3 is slow to load, so import this only where S3 is in use."""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from boto3.s3.transfer import TransferConfig
from botocore import exceptions
from botocore.config import Config
from django.core.files import File
from storages.backends import s3
from urllib3.exceptions import HTTPError

from workspaces.infrastructure.storage import TIMEOUT_S, Bucket, StorageError, StorageRefusal

ONE_REQUEST_BYTES = 256 * 1024**2  # an upload in parts leaves them behind when its process is killed
SKIPPED_BYTES = 1024**2  # reading past these is quicker than a new request
PASSING = (exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError, HTTPError)


class S3Storage(s3.S3Storage):  # type: ignore[misc]
    """django-storages' backend, with deadlines, with `OSError`s, and with one client for all threads."""

    def __init__(self, bucket: Bucket, timeout: float = TIMEOUT_S) -> None:
        super().__init__(
            bucket_name=bucket.name,
            location=bucket.prefix,
            region_name=os.environ.get("AWS_REGION") or None,  # boto3 itself reads only AWS_DEFAULT_REGION
            object_parameters={"ContentType": self.default_content_type},  # or a name in .gz gets an encoding
            transfer_config=TransferConfig(
                multipart_threshold=ONE_REQUEST_BYTES, use_threads=False, preferred_transfer_client="classic"
            ),
            client_config=Config(
                connect_timeout=timeout,
                read_timeout=timeout,
                retries={"mode": "standard", "total_max_attempts": 2},
                max_pool_connections=100,
                # Many servers other than Amazon's do not know its newer checksums.
                request_checksum_calculation="when_required",
                response_checksum_validation="when_required",
            ),
        )
        self.place = bucket
        self._resource: Any = None
        self._lock = threading.Lock()

    @property
    def connection(self) -> Any:
        with self._lock:
            if self._resource is None:
                try:
                    self._resource = super().connection
                except ValueError:
                    raise StorageRefusal(f"Storage at {self.place} needs an AWS_ENDPOINT_URL that is a URL.") from None
            return self._resource

    def names(self) -> Iterator[str]:
        """Yield the name of every object."""
        with self.faults():
            pages = self.connection.meta.client.get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=self.bucket_name, Prefix=self._prefix):
                keys = (each["Key"] for each in page.get("Contents", ()))
                yield from (key.removeprefix(self._prefix) for key in keys if not key.endswith("/"))

    def check(self) -> None:
        """Raise if the bucket cannot be read."""
        with self.faults():
            self.connection.meta.client.list_objects_v2(Bucket=self.bucket_name, Prefix=self._prefix, MaxKeys=1)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError), self.faults():
            self._object(name).delete()

    # These two use GET, since the answer to HEAD does not tell a missing bucket from a missing object.
    def exists(self, name: str) -> bool:
        with suppress(FileNotFoundError), self._open(name):
            return True
        return False

    def size(self, name: str) -> int:
        with self._open(name) as file:
            return file.size

    def listdir(self, name: str) -> Any:
        with self.faults():
            return super().listdir(name)

    def get_modified_time(self, name: str) -> Any:
        with self.faults():
            return super().get_modified_time(name)

    @contextmanager
    def faults(self) -> Iterator[None]:
        """Turn boto3's errors into `OSError`s."""
        try:
            yield
        except exceptions.ClientError as error:
            status, said = error.response["ResponseMetadata"]["HTTPStatusCode"], error.response.get("Error", {})
            code = said.get("Code") or status
            if code in ("NoSuchKey", "404"):
                raise FileNotFoundError(f"Storage at {self.place} has no such object.") from None
            cause = f"{code}: {said.get('Message') or 'no reason is given'}".rstrip(".")
            if status >= 500 or status in (408, 409, 429) or code == "RequestTimeout":
                raise StorageError(f"Storage at {self.place} is unavailable: {cause}.") from None
            raise StorageRefusal(f"Storage at {self.place} refuses the platform: {cause}.") from None
        except (*PASSING, exceptions.CredentialRetrievalError) as error:
            # Not in boto3's words, which name the object: one outage must read as one cause.
            raise StorageError(f"Storage at {self.place} does not answer: {type(error).__name__}.") from error
        except exceptions.BotoCoreError as error:
            cause = str(error).rstrip(".")
            raise StorageRefusal(f"Storage at {self.place} is not set up; check the AWS_ variables: {cause}.") from None

    @property
    def _prefix(self) -> str:
        return f"{self.location}/" if self.location else ""

    def _object(self, name: str) -> Any:
        return self.bucket.Object(self._normalize_name(name))

    def _open(self, name: str, mode: str = "rb") -> "File[bytes]":
        if mode != "rb":
            raise ValueError("An object is opened only to read its bytes; write one with `save`.")
        with self.faults():
            download = Download(self, self._object(name))
        file = File(io.BufferedReader(download), name)
        file.size = download.size
        return file

    def _save(self, name: str, content: "File[Any]") -> Any:
        with self.faults():
            return super()._save(name, content)


class Download(io.RawIOBase):
    """Streams an object from any position. django-storages would first fetch all of it into memory."""

    def __init__(self, storage: S3Storage, stored: Any) -> None:
        self.storage, self.stored = storage, stored
        self.body: Any = None
        self.position = self.body_position = 0
        answer = stored.get()
        self.body, self.size = answer["Body"], int(answer["ContentLength"])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readall(self) -> bytes:
        return self._take(self.size - self.position)

    def readinto(self, buffer: Any) -> int:
        data = self._take(min(len(buffer), self.size - self.position))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._hang_up()
        super().close()

    def _take(self, count: int) -> bytes:
        if count <= 0:
            return b""
        with self.storage.faults():
            if self.body and 0 <= self.position - self.body_position <= SKIPPED_BYTES:
                with suppress(*PASSING):  # a server hangs up on a slow reader
                    self._receive(self.position - self.body_position)
                    return self._receive(count)
            self._hang_up()
            self.body, self.body_position = self.stored.get(Range=f"bytes={self.position}-")["Body"], self.position
            return self._receive(count)

    def _receive(self, count: int) -> bytes:
        data: bytes = self.body.read(count) if count else b""
        if len(data) < count:
            self._hang_up()
            raise exceptions.IncompleteReadError(actual_bytes=len(data), expected_bytes=count)
        self.body_position += count
        self.position = max(self.position, self.body_position)
        return data

    def _hang_up(self) -> None:
        if self.body:
            self.body.close()
        self.body = None
