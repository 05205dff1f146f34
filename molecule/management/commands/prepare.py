import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
import redis
from django.contrib.auth.models import User
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.core.management import BaseCommand, CommandError, call_command
from django.db import connection

from molecule.console.groups import ensure_read_only_group
from molecule.settings import environment
from workspaces.infrastructure import broker
from workspaces.infrastructure.database.connections import Connection
from workspaces.infrastructure.storage import SCRATCH, VARIABLE, StorageError

LOCK = int.from_bytes(b"molecule")


class Command(BaseCommand):
    help = "Check the servers, migrate, and give the user `admin` the password MOLECULE_ADMIN_PASSWORD."
    requires_system_checks = ()  # they load every view, and this is on the way of each start

    def handle(self, *args: Any, verbosity: int, **options: Any) -> None:
        password = environment.required("MOLECULE_ADMIN_PASSWORD")
        check_broker()
        if environment.text(VARIABLE):
            check_storage()
        with one_at_a_time():
            call_command("migrate", interactive=False, verbosity=verbosity, stdout=self.stdout)
            ensure_admin(password)
            ensure_read_only_group()


def check_broker() -> None:
    try:
        with broker.client(timeout=5) as client:
            client.ping()
    except (redis.RedisError, ValueError) as error:
        raise CommandError(f"Cannot use REDIS_URL: {error}") from None


def check_storage() -> None:
    try:
        default_storage.delete(default_storage.save(f"{SCRATCH}/{uuid.uuid4()}", ContentFile(b"check")))
    except StorageError as error:
        raise CommandError(f"Cannot use {VARIABLE}: {error}") from None


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Hold a lock that keeps other `prepare` commands waiting.

    It is on a connection of its own, which also fails at once and with the cause, where the pool would only time out.
    """
    try:
        holder = Connection.connect(**connection.get_connection_params(), autocommit=True)
    except psycopg.Error as error:
        raise CommandError(f"Cannot use DATABASE_URL: {str(error).splitlines()[0]}") from None
    with holder:
        # Polled, because a statement that waits would in turn hold up the other side's CREATE INDEX CONCURRENTLY.
        while holder.execute("SELECT pg_try_advisory_lock(%s)", [LOCK]).fetchone() != (True,):
            time.sleep(0.1)
        yield


def ensure_admin(password: str) -> None:
    admin = User.objects.filter(username="admin").first() or User(username="admin")
    if not (admin.pk and admin.check_password(password)):  # a new hash would end the admin's sessions
        admin.set_password(password)
    admin.is_active = admin.is_staff = admin.is_superuser = True
    admin.save()
