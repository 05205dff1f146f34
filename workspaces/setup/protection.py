"""Says what of this platform is to be kept from agent code, and finds its servers that ask for no password."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import redis
from django.conf import settings
from django.db import Error
from psycopg.conninfo import conninfo_to_dict

from molecule_runtime.runner.isolation import host, protected
from workspaces.infrastructure import broker
from workspaces.models import Workspace

# Named too, since the data folder may be an agent's own folder as well.
IN_DATA_FOLDER = ("keys.env", "files", "logs", "postgres", "run")
KEY_VARIABLES = ("MOLECULE_ADMIN_PASSWORD", "AWS_SECRET_ACCESS_KEY", "PGPASSWORD")
ASK_S = 2

_folders: list[str] = []


@functools.cache
def protect() -> None:
    """Call this before a process first starts agent code."""
    data: Path = settings.DATA_DIR
    with suppress(OSError):
        data.mkdir(0o700, parents=True, exist_ok=True)  # only what exists can be hidden
    protected.add(data, *(data / name for name in IN_DATA_FOLDER), *_server_files())
    passwords = (urlsplit(url).password for url in (settings.DATABASE_URL, settings.REDIS_URL))
    keys = (settings.SECRET_KEY, settings.ADMIN_TOKEN, *passwords, *map(os.environ.get, KEY_VARIABLES))
    protected.add_keys(filter(None, keys), folders=[data.parent, os.environ.get("PWD", "."), "."])


def agent_folders() -> list[str]:
    """List all workspaces' folders, as they were last known if the database does not answer."""
    rows = Workspace.objects.live().exclude(config_path="").order_by().values_list("config_path", flat=True)
    with suppress(Error):
        _folders[:] = rows.distinct()
    return list(_folders)


def servers_without_password() -> list[str]:
    """Return a sentence for each of the platform's servers that would let an agent in without one."""
    found = {"Postgres at DATABASE_URL": _postgres_is_open(), "Redis at REDIS_URL": _redis_is_open()}
    advice = "asks for no password, so agents that can connect to it can use it. Give it one."
    return [f"The {server} {advice}" for server, is_open in found.items() if is_open]


def _postgres_is_open() -> bool:
    options = _postgres_options()
    if host.find().namespaces and _is_embedded(Path(options.get("host", ""))):
        return False
    # A password that is not asked for goes unnoticed, so we ask the driver. A certificate is as good.
    with suppress(psycopg.Error), psycopg.connect(settings.DATABASE_URL, connect_timeout=ASK_S) as link:
        return not (link.pgconn.used_password or options.get("sslkey") or os.environ.get("PGSSLKEY"))
    return False


def _redis_is_open() -> bool:
    with suppress(redis.RedisError, OSError), broker.client(ASK_S) as client:
        options = client.connection_pool.connection_kwargs
        options.update(username=None, password=None)
        return not options.get("ssl_keyfile") and bool(client.ping())
    return False


def _postgres_options() -> dict[str, str]:
    with suppress(psycopg.Error):
        return {name: str(value) for name, value in conninfo_to_dict(settings.DATABASE_URL).items()}
    return {}


def _server_files() -> Iterator[str | Path]:
    """List the keys and sockets that DATABASE_URL and REDIS_URL name."""
    postgres, valkey = _postgres_options(), broker.client().connection_pool.connection_kwargs
    yield from filter(None, (postgres.get("sslkey"), postgres.get("passfile"), valkey.get("ssl_keyfile")))
    folders = (name for name in postgres.get("host", "").split(",") if name.startswith("/"))
    sockets = [Path(folder, f".s.PGSQL.{postgres.get('port', 5432)}") for folder in folders]
    for socket in (*sockets, *map(Path, filter(None, [valkey.get("path")]))):
        yield socket.parent if _is_embedded(socket.parent) else socket


def _is_embedded(sockets: Path) -> bool:
    """Tell whether a folder is the embedded servers' own. It is hidden whole, so a restart uncovers no socket."""
    return sockets.match("/tmp/molecule-*") or sockets == settings.DATA_DIR / "run"
